"""Tracks whether the traps still hold the atoms of the last load."""


class Retention:
    """Shared by the state machine and by the code that controls the RF outputs.

    `loss_cause` is None while the traps hold the atoms, and otherwise the first cause since the last load.
    It is always None unless the traps depend on RF, as `needs_rf` states.
    """

    def __init__(self, needs_rf: bool) -> None:
        self._needs_rf = needs_rf
        self.loss_cause: str | None = None
        self.record_loss("it has not been loaded yet.")

    def record_load(self) -> None:
        """Record that every trap is being loaded."""
        self.loss_cause = None

    def record_loss(self, cause: str) -> None:
        """Record that the RF tones no longer hold atoms. `cause` completes a sentence after "because"."""
        if self._needs_rf and self.loss_cause is None:
            self.loss_cause = cause
