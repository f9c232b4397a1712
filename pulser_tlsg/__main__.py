"""``python -m pulser_tlsg`` is the ``tlsg`` command."""

from pulser_tlsg.cli import main

if __name__ == "__main__":
    main()
