from dsmbuild.cli import main
from dsmbuild.cli.console import OWN_PROCESS


def start() -> None:
    main(prog_name="dsmbuild", obj=OWN_PROCESS)


if __name__ == "__main__":
    start()
