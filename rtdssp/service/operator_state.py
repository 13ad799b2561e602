"""What the operator has done that outlasts a recording or a stream, so that the next must be told of it."""

from rtdssp.service.processor import Command

_ENDS = {"bypass-off": "bypass-on", "mark-good": "mark-bad"}


class OperatorState:
    def __init__(self) -> None:
        #: A bypass and each channel that is marked bad, in the order given.
        self.commands: dict[Command, None] = {}
        #: The markers of notes that no file holds yet.
        self.notes: list[str] = []

    def see(self, command: Command) -> None:
        if command.action in _ENDS.values():
            self.commands[command] = None
        elif command.action in _ENDS:
            self.commands.pop(Command(_ENDS[command.action], command.channel), None)

    def for_a_recording(self) -> list[str]:
        """Return the texts of the markers with which a new recording begins."""
        notes, self.notes = self.notes, []
        return [*(f"rtdssp/{command}" for command in self.commands), *notes]
