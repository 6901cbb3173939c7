"""A pretrained BERT encoder, such as MiniLM, with low-rank adapters (LoRA)."""

import dataclasses
import json
from pathlib import Path

import huggingface_hub
import jax
import jax.numpy as jnp
import numpy as np
from safetensors.numpy import load_file
from tokenizers import Padding, Tokenizer, Truncation

from studies.files import DataError

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
FILES = "config.json", "model.safetensors", "tokenizer.json"
# The matrices of a layer, each of which gets an adapter.
MATRICES = {
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "mix": "attention.output.dense",
    "up": "intermediate.dense",
    "down": "output.dense",
}
NORMS = {"first_norm": "attention.output.LayerNorm", "last_norm": "output.LayerNorm"}
_GET_MODEL = (
    "--model takes a BERT encoder's name on the Hugging Face hub, or a folder with"
    f" its {', '.join(FILES)}."
)

Pair = tuple[jax.Array, jax.Array]
Layer = dict[str, Pair]  # Weights and biases, or the two factors of each adapter.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Encoder:
    words: jax.Array
    positions: jax.Array  # With the embedding of the first segment added.
    norm: Pair
    layers: list[Layer]
    heads: int = dataclasses.field(metadata={"static": True})
    epsilon: float = dataclasses.field(metadata={"static": True})


def load(model: str) -> tuple[Encoder, Tokenizer]:
    """From a folder, or else by its name from the hub."""
    try:
        config = json.loads(_find(model, "config.json").read_text("utf-8-sig"))
        kind = config.get("model_type"), config.get("hidden_act")
        if kind != ("bert", "gelu"):
            raise ValueError(f"its type and activation are {kind}")
        encoder = _assemble(config, load_file(_find(model, "model.safetensors")))
        return encoder, Tokenizer.from_file(str(_find(model, "tokenizer.json")))
    except Exception as error:  # The three libraries share no narrower class.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"Cannot load {model}: {cause}. {_GET_MODEL}") from error


def _find(model: str, file: str) -> Path:
    if (folder := Path(model).expanduser()).is_dir():
        return folder / file
    return Path(huggingface_hub.hf_hub_download(model, file))


def _assemble(config: dict, saved: dict[str, np.ndarray]) -> Encoder:
    saved = {name.removeprefix("bert."): x for name, x in saved.items()}

    def array(name: str) -> jax.Array:
        return jnp.asarray(saved[name], jnp.float32)

    def pair(name: str) -> Pair:
        return array(f"{name}.weight").T, array(f"{name}.bias")

    segment = array("embeddings.token_type_embeddings.weight")[0]
    return Encoder(
        array("embeddings.word_embeddings.weight"),
        array("embeddings.position_embeddings.weight") + segment,
        pair("embeddings.LayerNorm"),
        [
            {k: pair(f"encoder.layer.{i}.{x}") for k, x in (MATRICES | NORMS).items()}
            for i in range(config["num_hidden_layers"])
        ],
        config["num_attention_heads"],
        config["layer_norm_eps"],
    )


def tokenize(
    tokenizer: Tokenizer, texts: list[str], length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each text's first tokens, and a mask that is false on the padding."""
    tokenizer.truncation = Truncation(max_length=length)
    tokenizer.padding = Padding(length=length)
    encoded = tokenizer.compile().encode_batch(texts)
    masks = np.array([each.attention_mask for each in encoded], bool)
    return np.array([each.ids for each in encoded], np.int32), masks


def new_adapters(key: jax.Array, layer: Layer, rank: int) -> Layer:
    """The second factor is zero, so training starts from the pretrained model."""
    adapters = {}
    for name, part in zip(MATRICES, jax.random.split(key, len(MATRICES)), strict=True):
        inputs, outputs = layer[name][0].shape
        first = jax.random.normal(part, (inputs, rank)) / inputs**0.5
        adapters[name] = first, jnp.zeros((rank, outputs))
    return adapters


def embed(encoder: Encoder, tokens: jax.Array) -> jax.Array:
    x = encoder.words[tokens] + encoder.positions[: tokens.shape[1]]
    return _normalise(x, encoder.norm, encoder.epsilon)


def apply_layer(
    encoder: Encoder, layer: Layer, adapters: Layer, x: jax.Array, mask: jax.Array
) -> jax.Array:
    """`x` has the axes text, token and feature. There is no dropout."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        weights, bias = layer[name]
        y = x @ weights + bias
        return y + x @ adapters[name][0] @ adapters[name][1] if adapters else y

    # With a row for each token, the gradient takes half the time on CPU.
    shape, x = (*mask.shape, encoder.heads, -1), x.reshape(mask.size, -1)
    q, k, v = (dense(name, x).reshape(shape) for name in ("query", "key", "value"))
    attended = jax.nn.dot_product_attention(q, k, v, mask=mask[:, None, None, :])
    x += dense("mix", attended.reshape(x.shape))
    x = _normalise(x, layer["first_norm"], encoder.epsilon)
    x += dense("down", jax.nn.gelu(dense("up", x), approximate=False))
    return _normalise(x, layer["last_norm"], encoder.epsilon).reshape(*mask.shape, -1)


def pool(x: jax.Array, mask: jax.Array) -> jax.Array:
    """The mean over each text's tokens."""
    return jnp.mean(x, axis=1, where=mask[..., None])


def _normalise(x: jax.Array, norm: Pair, epsilon: float) -> jax.Array:
    return jax.nn.standardize(x, epsilon=epsilon) * norm[0] + norm[1]
