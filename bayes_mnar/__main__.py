"""`python -m bayes_mnar` is the command `bayes-mnar`."""

from bayes_mnar.cli import main

if __name__ == "__main__":
    main()
