"""`hil doctor`: checks the libraries and the radios."""

from dataclasses import asdict
from typing import Annotated

import typer

from hil.cli.common import ConfigArgument, JsonOption, SetOption, print_json, stdout


def command(
    config: ConfigArgument = "lab",
    assignments: SetOption = None,
    transmit: Annotated[
        bool,
        typer.Option(
            "--transmit", help="Also tune the radios, check them on the air, run rounds and size the queue."
        ),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check the libraries and each radio. Nothing is transmitted without --transmit."""
    from hil.config import load_config, parse_overrides
    from hil.doctor import Status, examine

    findings = []
    for finding in examine(load_config(config, parse_overrides(assignments)), transmit):
        findings.append(finding)
        if not as_json:
            subject = f"{finding.radio}: {finding.check}" if finding.radio else finding.check
            stdout.print(f"{finding.status:8}{subject:28} {finding.detail}".rstrip(), soft_wrap=True)
            if finding.remedy:
                stdout.print(f"{'':8}remedy: {finding.remedy}", soft_wrap=True)
    healthy = all(finding.status is not Status.FAILED for finding in findings)
    if as_json:
        checks = [asdict(finding) for finding in findings]
        proposed = [keys for check in checks if (keys := check.pop("keys"))]
        print_json({"ok": healthy, "checks": checks, "queue": proposed[0] if proposed else None})
    if not healthy:
        raise typer.Exit(1)
