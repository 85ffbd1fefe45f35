"""What can hold an answer back. Code steers by these findings, and never by their wording."""

from enum import Enum


class Finding(Enum):
    """Each value says what it means to the user."""

    NOT_LOCATED = "the best fit is still being looked for"
    OUTDONE = "a run fits far better than any draw"
    LOST_RUN = "a good run lies where the surrogate finds no posterior"
    CONTRADICTED = "the surrogate fits the data where real runs do not"
    OTHER_MODE = "another mode is being looked for"
    FAR_DRAWS = "some far draws have had no run"
    LEVEL_RESPONSE = (
        "the response is level at most runs, so the rest of the prior is being explored"
    )
    UNEXPLORED = "the runs do not yet cover the draws"
    NOISE_UNCHECKED = "the surrogate misses its own runs, so some are repeated to look for noise"
    NO_FAILURE_SEEN = "no run has yet confirmed a failure"
    NO_FAILURE_EXPECTED = "the surrogate finds no failure, even at its least safe points"
    NOISY_SOLVER = "runs with almost the same parameters give different outputs"
    UNBRIDGED = "the runs that work do not show what the simulator would give where it fails"

    @property
    def as_a_dead_end(self) -> str:
        """The message, if the analysis has ended because of it."""
        return f"{self.value.capitalize()}. {_ADVICE[self]}"


_ADVICE = {
    Finding.NO_FAILURE_EXPECTED: "So no more runs were made.",
    Finding.NOISY_SOLVER: (
        "So any surrogate misses its own runs, for the solver's noise is near the size of the "
        "data's. Tighten the solver's tolerances, or fix its random seed."
    ),
    Finding.UNBRIDGED: (
        "Much of the answer may lie there. Make the solver work there, or narrow the priors."
    ),
}
