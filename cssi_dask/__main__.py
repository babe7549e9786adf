"""`python -m cssi_dask` is the `cssi` command."""

from cssi_dask.cli.main import main

if __name__ == "__main__":
    main()
