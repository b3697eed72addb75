"""`python -m str_pipeline` is `strd`."""

from str_pipeline.cli import main

if __name__ == "__main__":
    main(prog_name="strd")
