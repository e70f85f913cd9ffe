"""With FASTENKF_BENCH_TINY set, every case runs once at a tiny size, only to show that it runs."""

import os

TINY = bool(os.environ.get("FASTENKF_BENCH_TINY"))


def sized(full, tiny):
    return tiny if TINY else full
