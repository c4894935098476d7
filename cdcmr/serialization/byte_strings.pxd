# The C declarations of byte_strings.py, which documents them.
# A method that returns None there is `int ... except -1` here, which avoids the reference counting of None.

from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

cimport cython

cdef extern from *:
    void prefetch "__builtin_prefetch" (const void *address)
    int count_trailing_zeros "__builtin_ctzll" (uint64_t bits)
    uint64_t swap_bytes "__builtin_bswap64" (uint64_t bits)

cdef extern from "<stdlib.h>":
    void qsort(void *items, size_t count, size_t item_size, int (*compare)(const void *, const void *) noexcept)

cdef extern from "Python.h":
    const bint PY_LITTLE_ENDIAN
    const char *PyUnicode_AsUTF8AndSize(object text, Py_ssize_t *size)

cdef enum:
    BATCH_SIZE = 32  # strings whose slots are prefetched before the first is looked up
    MIN_RADIX_COUNT = 256  # fewer strings with a common prefix are sorted by comparisons
    MAX_RADIX_DEPTH = 128  # and so are those that share more bytes than this

cdef struct Slot:
    uint64_t prefix
    uint32_t length  # saturates at 2^32 - 1
    uint32_t id_plus_one  # 0 in an empty slot

cdef struct Lookup:
    uint64_t prefix
    uint64_t hash
    Py_ssize_t start  # in `_pending_bytes`, if the string is longer than its prefix
    Py_ssize_t length

cdef inline uint64_t load_little_endian(const unsigned char *data) noexcept:
    cdef uint64_t number
    memcpy(&number, data, 8)
    return number if PY_LITTLE_ENDIAN else swap_bytes(number)

cdef void copy_bytes(
    unsigned char *target, Py_ssize_t offset, unsigned char *source, Py_ssize_t start, Py_ssize_t size
) noexcept
cdef list drain_buffers(list buffers)


@cython.final
cdef class ByteBuffer:
    cdef unsigned char *data
    cdef Py_ssize_t size, _capacity

    cdef int _grow_capacity(self, Py_ssize_t extra_size) except -1
    cdef inline Py_ssize_t allocate(self, Py_ssize_t size) except -1
    cdef int write_zeros(self, Py_ssize_t size) except -1
    cdef int write(self, unsigned char *source, Py_ssize_t start, Py_ssize_t size) except -1
    cdef int write_bytes(self, bytes source) except -1
    cdef int write_byte(self, unsigned char byte) except -1
    cdef int write_varint(self, uint64_t number) except -1
    cdef int write_count_line(self, unsigned char *source, Py_ssize_t start, Py_ssize_t size, uint64_t count) except -1
    cdef int write_prefixed(
        self, unsigned char byte, unsigned char *source, Py_ssize_t start, Py_ssize_t size
    ) except -1
    cdef int write_sized(self, unsigned char *source, Py_ssize_t start, Py_ssize_t size) except -1
    cdef int write_double(self, double number) except -1
    cdef uint32_t *view_uint32(self) noexcept
    cdef int64_t *view_int64(self) noexcept
    cdef uint32_t compute_crc32(self) noexcept
    cdef bytes to_bytes(self)


cdef class ByteReader:
    cdef unsigned char *data
    cdef Py_ssize_t offset, stop
    cdef Py_buffer _view
    cdef bytes _encoded_text

    cdef int open(self, source) except -1
    cdef int open_text(self, str text) except -1
    cdef Py_ssize_t skip(self, uint64_t size) except -1
    cdef uint64_t read_varint(self) except? 0
    cdef double read_double(self) except? -1
    cdef bytes read_bytes(self, uint64_t size)
    cdef str read_text(self, uint64_t size)


@cython.final
cdef class StringTable:
    cdef ByteBuffer ids
    cdef Py_ssize_t count, pending_count, _capacity
    cdef Slot *_slots
    cdef Slot *_sorted_slots
    cdef ByteReader _slot_memory
    cdef int _capacity_bits
    cdef Lookup _pending[BATCH_SIZE]
    cdef ByteBuffer _pending_bytes, _long_strings, _offsets, _sort_buffer
    cdef dict _ids_by_string
    cdef list _sorted_strings

    cdef int append(self, unsigned char *source, Py_ssize_t start, Py_ssize_t length, Py_ssize_t stop) except -1
    cdef int flush(self) except -1
    cdef int sort(self) except -1
    cdef Py_ssize_t get_sorted_id(self, Py_ssize_t position) noexcept
    cdef int copy_sorted_string(self, Py_ssize_t position, ByteBuffer target) except -1
    cdef inline Slot *_find_slot(self, Lookup *lookup) noexcept
    cdef int _insert(self, Slot *slot, Lookup *lookup) except -1
    cdef int _resize(self, int capacity_bits) except -1
    cdef int _sort_range(self, Slot *slots, Py_ssize_t count, Py_ssize_t depth) except -1
    cdef int _sort_ties(self, Slot *slots, Py_ssize_t count, Py_ssize_t depth) except -1
    cdef unsigned char *_get_long_string(self, Slot *slot) noexcept
    cdef Py_ssize_t _get_length(self, Slot *slot) noexcept


cdef class SortedRun(ByteReader):
    cdef Py_ssize_t key_start, key_size, _index
    cdef uint64_t key_prefix
    cdef bint is_exhausted

    cdef parse_entry(self)
    cdef int advance(self) except -1
    @cython.final
    cdef int compare_key(self, uint64_t prefix, unsigned char *data, Py_ssize_t start, Py_ssize_t size) noexcept


@cython.final
cdef class _Match:
    cdef _Match parent
    cdef SortedRun loser


@cython.final
cdef class RunMerger:
    cdef SortedRun winner
    cdef bint is_exhausted
    cdef list _first_matches

    cdef bint advance(self) except -1
    cdef int _play_matches(self, SortedRun run) except -1
