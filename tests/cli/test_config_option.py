import click
import pytest

from relay.cli import COMMANDS, main


def leaves(command, words=()):
    if not isinstance(command, click.Group):
        return [(words, command)]
    context = click.Context(command)
    inner = {name: command.get_command(context, name) for name in command.list_commands(context)}
    return [leaf for name, one in inner.items() for leaf in leaves(one, (*words, name))]


def chosen_file(words):
    """Parses as far as the last command, and runs nothing."""
    command, context, words = main, None, list(words)
    while True:
        context = command.make_context("relay", words, parent=context, resilient_parsing=True)
        if not isinstance(command, click.Group):
            return str(context.params["path"])
        _, command, words = command.resolve_command(context, context._protected_args + context.args)


def test_every_command_takes_the_file_from_any_level_and_the_nearest_wins(monkeypatch):
    monkeypatch.setenv("RELAY_CONFIG", "variable")
    reading = [words for words, one in leaves(main) if any("-c" in each.opts for each in one.params)]
    assert COMMANDS.keys() - {words[0] for words in reading} == {"keygen", "schema"}
    assert {("dead", "purge"), ("gitlab", "check")} <= set(reading)
    for words in reading:
        assert chosen_file(words) == "variable"
        assert chosen_file(["-c", "first", *words]) == "first"
        assert chosen_file(["--config=first", words[0], "-c", "second", *words[1:]]) == "second"
        assert chosen_file(["-c", "first", words[0], "-c", "second", *words[1:], "-c", "last"]) == "last"


@pytest.mark.parametrize("words", [["status"], ["dead", "list"], ["gitlab", "check"]])
def test_the_file_before_the_command_is_read_and_is_forgotten_afterwards(invoke, words):
    assert "other.yaml: no such file" in invoke("-c", "other.yaml", *words).stderr
    assert "relay.yaml: no such file" in invoke(*words).stderr


def test_a_command_that_reads_no_file_lets_the_option_pass(invoke):
    assert invoke("-c", "absent.yaml", "keygen", "new.key").exit_code == 0
