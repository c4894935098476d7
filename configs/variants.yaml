# Three published schemes, each with its placement, on six nodes with three replicas. The input has eight files:
#   cdcmr teragen --records 200000 --files 8 --output sample
#   cdcmr compare terasort --input sample --variants configs/variants.yaml
variants:
# Li, Maddah-Ali, Yu and Avestimehr. cdcmr splits the input into 20 batches, one for each three nodes. The load is 1/6.
- {label: CDC, scheme: ../examples/cdc_scheme.py, nodes: 6, replicas: 3}

# Konstantinidis and Ramamoorthy. There are 4 batches, and the load is 1/4.
- label: Resolvable design
  scheme: ../examples/resolvable_scheme.py
  placement:
    nodes:
    - files: [part-00000, part-00001, part-00002, part-00003]
    - files: [part-00004, part-00005, part-00006, part-00007]
    - files: [part-00000, part-00001, part-00004, part-00005]
    - files: [part-00002, part-00003, part-00006, part-00007]
    - files: [part-00000, part-00001, part-00006, part-00007]
    - files: [part-00002, part-00003, part-00004, part-00005]

# Woolsey, Chen and Ji. There are 8 batches, and the load is 1/4.
- label: Hypercube
  scheme: ../examples/hypercube_scheme.py
  placement:
    nodes:
    - files: [part-00000, part-00001, part-00002, part-00003]
    - files: [part-00004, part-00005, part-00006, part-00007]
    - files: [part-00000, part-00001, part-00004, part-00005]
    - files: [part-00002, part-00003, part-00006, part-00007]
    - files: [part-00000, part-00002, part-00004, part-00006]
    - files: [part-00001, part-00003, part-00005, part-00007]
