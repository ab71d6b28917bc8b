"""A second warm-up, for a run whose file held coordinates that cannot be applied."""

import dataclasses
from typing import Any

import numpy as np

from gaul_jax.adaptation.plan import AUTOMATIC
from gaul_jax.coordinates import learner
from gaul_jax.engine.stepper import Stepper
from gaul_jax.results.record import Earlier, Record
from gaul_jax.sampling import driver


def retuned(stepper: Stepper, record: Record, bar: Any) -> Record:
    """The run with all its draws, after a warm-up from its last positions. Call it `on_host`.

    A warm-up numbers its steps from 0, so it needs seeds of its own. The run keeps its seed, by
    which a checkpoint knows its file, and its next draws have step numbers beyond all it has used.
    """
    seeds = np.random.SeedSequence(record.seed.tolist()).generate_state(4).reshape(2, 2)
    blank = learner.first_map("learn", record.template.dim, record.template.dtype)
    new = driver.warm_up(stepper, seeds, record.state.position, "per_chain", AUTOMATIC, blank, bar)
    return dataclasses.replace(
        record,
        is_tuned=True,
        earlier=Earlier(record.num_draws, record.steps_per_draw, float(record.settings.step_size)),
        settings=new.settings,
        steps_per_draw=new.steps_per_draw,
        is_settled=new.is_settled,
        could_learn=new.could_learn,
        state=new.state,
        straight=new.straight,
        warmup_steps=record.warmup_steps + new.warmup_steps,
        warmup_gradients=record.warmup_gradients + new.warmup_gradients,
    )
