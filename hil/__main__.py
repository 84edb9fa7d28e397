"""Where the `hil` command starts. It imports nothing until it can answer Ctrl-C."""

import sys


def main() -> None:
    try:
        from hil.cli.stopping import ending_on_interrupts

        with ending_on_interrupts():
            import hil.cli.main
        hil.cli.main.main()
    except KeyboardInterrupt:  # it came while neither guard stood
        print("hil: interrupted", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
