"""The study of fine-tuning, on a tiny encoder that needs no download."""

import json

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from scipy import special
from tokenizers import Tokenizer

from studies import runner
from studies.files import DataError
from studies.finetune import __main__ as study
from studies.finetune import encoder as bert
from studies.finetune import texts

WORDS = ["[PAD]", "[UNK]", "cat", "dog", *map(str, range(60))]
ROWS = [(f"{i} {label}", label) for i in range(60) for label in ("cat", "dog")]
TABLE = "text,label\n" + "".join(f"{text},{label}\n" for text, label in ROWS)


@pytest.fixture
def model(tmp_path):
    shapes = {
        "embeddings.word_embeddings": (len(WORDS), 8),
        "embeddings.position_embeddings": (6, 8),
        "embeddings.token_type_embeddings": (2, 8),
        "embeddings.LayerNorm": (8,),
    }
    for i in range(2):
        sizes = {"up": (12, 8), "down": (8, 12)} | dict.fromkeys(bert.NORMS, (8,))
        for name, path in (bert.MATRICES | bert.NORMS).items():
            shapes[f"encoder.layer.{i}.{path}"] = sizes.get(name, (8, 8))
    rng, weights = np.random.default_rng(0), {}
    for name, shape in shapes.items():
        mean = 1 if "Norm" in name else 0
        weights[f"{name}.weight"] = np.float32(rng.normal(mean, 0.3, shape))
        weights[f"{name}.bias"] = np.float32(rng.normal(0, 0.1, shape[0]))
    save_file(weights, tmp_path / "model.safetensors")
    config = {"model_type": "bert", "hidden_act": "gelu", "layer_norm_eps": 1e-12}
    config |= {"num_hidden_layers": 2, "num_attention_heads": 2}
    (tmp_path / "config.json").write_text(json.dumps(config))
    vocabulary = {word: i for i, word in enumerate(WORDS)}
    tokenizer = {
        "version": "1.0",
        "pre_tokenizer": {"type": "Whitespace"},
        "model": {"type": "WordLevel", "vocab": vocabulary, "unk_token": "[UNK]"},
    }
    Tokenizer.from_str(json.dumps(tokenizer)).save(str(tmp_path / "tokenizer.json"))
    return tmp_path


def by_hand(w, tokens):
    """BERT on one text without padding."""

    def dense(name, x):
        return x @ w[f"{name}.weight"].T + w[f"{name}.bias"]

    def norm(name, x):
        x = (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True)
        return x * w[f"{name}.LayerNorm.weight"] + w[f"{name}.LayerNorm.bias"]

    x = norm(
        "embeddings",
        w["embeddings.word_embeddings.weight"][tokens]
        + w["embeddings.position_embeddings.weight"][: len(tokens)]
        + w["embeddings.token_type_embeddings.weight"][0],
    )
    for at in "encoder.layer.0", "encoder.layer.1":
        names = (f"{at}.attention.self.{x}" for x in ("query", "key", "value"))
        heads = zip(*(np.hsplit(dense(name, x), 2) for name in names), strict=True)
        mixed = np.hstack([special.softmax(q @ k.T / 2, 1) @ v for q, k, v in heads])
        x += dense(f"{at}.attention.output.dense", mixed)
        x = norm(f"{at}.attention.output", x)
        up = dense(f"{at}.intermediate.dense", x)
        x += dense(f"{at}.output.dense", up * special.ndtr(up))
        x = norm(f"{at}.output", x)
    return x.mean(0)


def test_the_encoder_is_bert_and_ignores_padding(model):
    encoder, tokenizer = bert.load(str(model))
    tokens, mask = bert.tokenize(tokenizer, ["cat 3", "dog 1 2 3 4 5"], 4)
    x = bert.embed(encoder, tokens)
    for layer in encoder.layers:
        x = bert.apply_layer(encoder, layer, {}, x, mask)
    weights = load_file(model / "model.safetensors")
    expected = [by_hand(weights, ids) for ids in ([2, 7], [3, 5, 6, 7])]
    np.testing.assert_allclose(bert.pool(x, mask), expected, atol=1e-5)


@pytest.mark.parametrize("file", bert.FILES)
def test_an_incomplete_model_is_refused(model, file):
    (model / file).unlink()
    with pytest.raises(DataError, match=r"Cannot load.*--model takes"):
        bert.load(str(model))


@pytest.mark.parametrize(
    "content",
    [
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", "; ").replace("text; label", "\nText; Label").encode(),
        (TABLE.replace("0 cat,", '"0\ncat",', 1) + ",\n\n3 dog,dog\n").encode(),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    found = texts.load_table(tmp_path / "table")
    names = np.array(["cat", "dog"])[found.labels]
    assert sorted(zip(found.texts, names, strict=True)) == sorted(ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the columns text and label"),
        (TABLE.replace("label", "topic"), r"\['text', 'topic'\]"),
        (TABLE + "one, two,cat\n", "line 122: it has 3 fields"),
        (TABLE + "no label,\n", "line 122: .* is empty"),
        (TABLE + '"open,cat\n', "line 122"),
        (TABLE + "one more,Cat\n", "the labels 'Cat' and 'cat'"),
        (TABLE.replace(",dog", ",cat"), "120 different texts with 1 labels"),
    ],
    ids=lambda text: text[-12:],
)
def test_bad_tables(tmp_path, content, message):
    (tmp_path / "table").write_text(content)
    with pytest.raises(DataError, match=message):
        texts.load_table(tmp_path / "table")


def test_the_study_trains_on_the_user_s_texts(model, monkeypatch, capsys):
    monkeypatch.setattr(study, "OPTIMIZERS", {"adamw": study.ADAMW})
    (model / "pets.csv").write_text(TABLE)
    flags = [f"--{x}={model}" for x in ("model", "results", "checkpoints", "images")]
    flags += [f"--texts={model / 'pets.csv'}", "--length=3", "--steps=40", "--layers=1"]
    with pytest.raises(SystemExit, match="--layers must be from 0 to 2, got 3"):
        study.main(["lora", *flags, "--layers=3"])
    study.main(["lora", "report", *flags])
    [row] = runner.Study(model, model, model).read("lora")
    assert row["accuracy"] > 0.9
    assert row["value"] < np.log(2) / 2
    printed = capsys.readouterr().out
    assert f"median value accuracy adamw {row['learning_rate']}" in " ".join(
        printed.split()
    )
    assert f"| adamw | {row['value']:.3f} at" in printed

    # Other texts under the same name get a trial of their own.
    (model / "pets.csv").write_text(TABLE + "cat cat,cat\n")
    names = []
    monkeypatch.setattr(runner.Study, "trial_loop", lambda *x, **_: names.append(x[2]))
    study.main(["lora", *flags])
    assert len({row["trial"], *names}) == 2
