"""Does the power help to fine-tune a pretrained text encoder with LoRA?

lora    compares the optimizers, and prints the trial's advice
head    trains only the classifier's head, to show what the adapters add
report  prints the saved results

It needs the `studies` extra. These options suit it to your own task:

--texts FILE    a CSV or TSV file with the columns text and label (default: Debian's
                fortunes, labelled by topic)
--model NAME    a BERT encoder on the Hugging Face hub, or its folder (default: MiniLM)
--layers N      how many of the upper layers get adapters
--length N      the tokens that are kept of each text
--batch-size N, --steps N
"""

import argparse
import functools
import hashlib
from pathlib import Path

import jax
import numpy as np
import optax

import powergrad_optax as pg
from studies import runner
from studies.files import DataError
from studies.finetune import encoder as bert
from studies.finetune import texts, training
from studies.finetune.training import Settings
from studies.links import Factory, behind
from studies.runner import Study
from studies.tables import describe, print_table

DECAY = 0.01
ADAMW = functools.partial(optax.adamw, weight_decay=DECAY)
OPTIMIZERS = {
    "adamw": ADAMW,
    **{f"adamw, H={H}": behind(pg.power_gradient(H), ADAMW) for H in (0.5, 0.75, 1.2)},
    "momentum, H=0.1 after": functools.partial(
        pg.power_step, H=0.1, weight_decay=DECAY
    ),
    "lion": functools.partial(optax.lion, weight_decay=DECAY),
}


def fine_tune(
    study: Study,
    table: str,
    optimizers: dict[str, Factory],
    source: Path | None,
    model: str,
    settings: Settings,
) -> None:
    data = texts.load_table(source) if source else texts.load_fortunes()
    encoder, tokenizer = bert.load(model)
    check(settings, encoder, len(data.texts))
    tokens, mask = bert.tokenize(tokenizer, data.texts, settings.length)
    # `trial_loop` takes a checkpoint on trust, so other inputs must get another name.
    digest = hashlib.sha256(repr(settings).encode())
    for array in jax.tree.leaves((tokens, data.labels, encoder)):
        digest.update(np.asarray(array).tobytes())
    name = f"{source.stem if source else 'fortunes'}-{digest.hexdigest()[:8]}"
    if study.lacks(table, name):
        print(f"Running the frozen layers on {len(tokens):,} texts.", flush=True)
        train = training.make_train(encoder, tokens, mask, data.labels, settings)
        options = {"optimizers": optimizers, "learning_rate": 3e-3}
        study.trial_loop(table, name, train, settings.steps, **options)
    else:
        print(f"{study.results} has that trial already, and `report` prints it.")


def report(study: Study) -> None:
    columns: dict[str, dict[str, str]] = {}
    for row in study.read("lora") + study.read("head"):
        cell = f"{describe(row)} at {row['learning_rate']:.2g}; {row['accuracy']:.1%}"
        columns.setdefault(row["trial"], {})[row["optimizer"]] = cell
    print_table("held-out loss, rate and accuracy", columns)


def check(settings: Settings, encoder: bert.Encoder, count: int) -> None:
    limits = {
        "layers": (0, len(encoder.layers)),
        "length": (3, len(encoder.positions)),
        "batch_size": (1, count - count // 5),
        "steps": (1, 10**7),
    }
    for name, (least, most) in limits.items():
        if not least <= (value := getattr(settings, name)) <= most:
            flag = name.replace("_", "-")
            raise DataError(f"--{flag} must be from {least} to {most}, got {value}.")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--texts", type=lambda text: Path(text).expanduser())
    parser.add_argument("--model", default=bert.MINILM)
    for name, default in Settings()._asdict().items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default)
    args, rest = parser.parse_known_args(argv)
    settings = Settings(*(getattr(args, name) for name in Settings._fields))

    def lora(study: Study) -> None:
        fine_tune(study, "lora", OPTIMIZERS, args.texts, args.model, settings)

    def head(study: Study) -> None:
        frozen = settings._replace(layers=0)
        fine_tune(study, "head", {"adamw": ADAMW}, args.texts, args.model, frozen)

    parts = {"lora": lora, "head": head, "report": report}
    runner.main(parts, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
