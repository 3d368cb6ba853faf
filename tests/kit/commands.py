"""Running `tacp` in the test's own process."""

from tacp_torch.cli import main


def runner(capsys):
    """A function that runs a command, asserts its exit status, and gives what it printed."""

    def run(command, status=0):
        found = main(command.split())
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run
