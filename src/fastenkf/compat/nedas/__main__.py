"""`python -m fastenkf.compat.nedas -c config.yml`, in place of `python -m NEDAS`."""

from fastenkf.compat.nedas.schemes import main

if __name__ == "__main__":
    main()
