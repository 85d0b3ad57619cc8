"""A file or a pipe that ends too early is an error like any other."""


def test_an_eof_error_ends_with_an_error_line_and_status_2(marc, monkeypatch):
    def read_a_cut_file(*_, **__):
        raise EOFError("Ran out of input")

    monkeypatch.setattr("agents.cli.flags.scenario_from", read_a_cut_file)
    status, _, error = marc("solve")
    assert status == 2
    assert error.splitlines()[-1].startswith("Error: a file or a pipe ended too early")
    assert "Ran out of input" in error
