"""What asktell costs in time, memory and idle workers. Run it on an otherwise idle machine."""

import argparse

from . import constraints, durability, fields, memory, overhead, size, utilisation

PARTS = {
    "overhead": overhead.print_overhead,
    "durability": durability.print_durability,
    "memory": memory.print_memory,
    "size": size.print_size,
    "fields": fields.print_fields,
    "constraints": constraints.print_constraints,
    "utilisation": utilisation.print_utilisation,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().only:
        PARTS[part]()
