"""`python -m jaxinv` is the `jaxinv` command."""

from jaxinv._cli.app import main

if __name__ == "__main__":
    main()
