import os


def mapper(line):
    for word in line.split():
        yield word, 1


def reducer(word, counts):
    os.stat("ready")
    yield word, sum(counts)
