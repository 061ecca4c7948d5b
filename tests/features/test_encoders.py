import pickle
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import onnx
import onnxruntime
import pytest
import soundfile
import soxr
import transformers as hf
from scipy.special import expit

import tbsearch
from tbsearch.base import workers
from tbsearch.base.progress import Listener
from tbsearch.config.settings import ResourceSettings
from tbsearch.data.audio.decoding import Audio
from tbsearch.data.cache import ArrayCache
from tbsearch.exporting import frontends
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders import yamnet, yamnet_weights
from tbsearch.features.encoders.interface import padded
from tbsearch.features.encoders.loading import load_encoder, require_layer
from tbsearch.features.extraction import Extractor
from tbsearch.features.frontends import compute
from tbsearch.search.execution.machines import Machines
from tests.checkpoints import TINY
from tests.exporting.helpers import as_function
from tests.helpers import REAL_DATA, needs_real_data, open_dataset, read_rows

SAMPLES = np.random.default_rng(0).normal(0, 0.1, 40000).astype(np.float32)


def embed(samples, encoder, rate=16000, **keys):
    config = FeatureConfig(kind="embedding", encoder=str(encoder), sample_rate=rate, **keys)
    require_layer(config)
    return compute(Audio(samples, rate), [(config, ORIGINAL)])[0]


def test_yamnet_equals_the_published_graph_without_its_rounding():
    for name, content in yamnet_weights.read_archive().items():
        Path(name).write_bytes(content)
    model = onnx.load("model.onnx")
    for node in model.graph.node:
        if node.op_type in ("QuantizeLinear", "DequantizeLinear"):
            node.op_type = "Identity"
            del node.input[1:], node.attribute[:]
    del model.graph.value_info[:]
    for end in (*model.graph.input, *model.graph.output):
        end.type.tensor_type.elem_type = onnx.TensorProto.FLOAT
    patch = yamnet.log_mel(SAMPLES)[None, :96]
    (logits,) = onnxruntime.InferenceSession(model.SerializeToString()).run(
        None, {"audio": patch[None]}
    )
    np.testing.assert_allclose(
        load_encoder("yamnet").class_probabilities(patch), expit(logits), atol=1e-4
    )


@needs_real_data
def test_yamnet_hears_real_coughs_as_coughs():
    rows = read_rows(REAL_DATA / "coughvid-segmented" / "coughs-sex.csv").drop_duplicates("path")[
        :20
    ]
    coughs = [
        padded(
            soundfile.read(row.path, 15600, round(float(row.start) * 16000), dtype="float32")[0],
            15600,
        )
        for row in rows.itertuples()
    ]
    probabilities = load_encoder("yamnet").class_probabilities(
        np.array(list(map(yamnet.log_mel, coughs)))
    )
    assert probabilities.mean(axis=0).argmax() == yamnet.COUGH


@pytest.mark.parametrize("seconds", [0.0001, 0.2, 31])
def test_yamnet_gives_a_step_per_stride_at_any_length_and_rate(seconds):
    steps = embed(np.resize(SAMPLES, max(round(8000 * seconds), 1)), "yamnet", 8000, layer=4)
    assert steps.shape[1] == 16 * 128 and len(steps) == pytest.approx(seconds / 0.04, abs=2)
    assert len(steps) and np.isfinite(steps).all()


def test_all_layers_come_from_one_pass(monkeypatch):
    calls, forward = [], yamnet.Yamnet.layers_of
    monkeypatch.setattr(yamnet.Yamnet, "layers_of", lambda *a: calls.append(1) or forward(*a))
    keys = {"kind": "embedding", "encoder": "yamnet", "sample_rate": 16000}
    requests = [
        (FeatureConfig(**keys, layer=n, pool=p), ORIGINAL)
        for n in (3, 14, -1)
        for p in ("mean", "std")
    ]
    third, _, last, _, also_last, _ = compute(Audio(SAMPLES, 16000), requests)
    assert len(calls) == 1 and np.array_equal(last, also_last) and not np.array_equal(third, last)


def test_other_weights_under_yamnets_name_are_refused(monkeypatch):
    monkeypatch.setattr(yamnet_weights, "ARCHIVE_SHA256", "0" * 64)
    with pytest.raises(ValueError, match="not the pinned ones"):
        yamnet.Yamnet()


def save_as_keras(name):
    """Write the extra's weights in the layout of Google's file, with batch norms to fold in."""
    (*convolutions, (matrix, bias)), rng = yamnet_weights.read_extra(), np.random.default_rng(0)
    kinds = ("depthwise_conv", "pointwise_conv")
    layers = ["layer1/conv", *(f"layer{n}/{kind}" for n in range(2, 15) for kind in kinds)]
    with h5py.File(name, "w") as file:
        for layer, (weight, shift) in zip(layers, convolutions, strict=True):
            mean, variance = rng.uniform(0.001, 1, (2, len(shift)))
            deviation = np.sqrt(variance + 1e-4)
            kernel = (weight * deviation[:, None, None, None]).transpose(2, 3, 1, 0)
            if "depthwise" in layer:
                file[f"{layer}/{layer}/depthwise_kernel:0"] = kernel.swapaxes(2, 3)
            else:
                file[f"{layer}/{layer}/kernel:0"] = kernel
            norm = {
                "beta": shift + mean / deviation,
                "moving_mean": mean,
                "moving_variance": variance,
            }
            for part, values in norm.items():
                file[f"{layer}/bn/{layer}/bn/{part}:0"] = values
        file["logits/logits/kernel:0"], file["logits/logits/bias:0"] = matrix.T, bias
    return str(Path(name).absolute())


@pytest.mark.filterwarnings("ignore:No cough was found")
def test_yamnet_is_read_from_a_keras_file(cohort, monkeypatch):
    file, patch = save_as_keras("yamnet.h5"), yamnet.log_mel(SAMPLES)[None, :96]
    expected = embed(SAMPLES, "yamnet", layer=9), load_encoder("yamnet").class_probabilities(patch)
    monkeypatch.setattr(yamnet_weights, "read_archive", "The extra must not be needed.")
    np.testing.assert_allclose(embed(SAMPLES, file, layer=9), expected[0], atol=1e-3)
    np.testing.assert_allclose(
        load_encoder(file).class_probabilities(patch), expected[1], atol=1e-4
    )
    audio = read_rows(cohort)["path"][0]
    assert 0 <= tbsearch.check(audio, model="yamnet.h5").files["cough_probability"].item() <= 1
    h5py.File("other.h5", "w").close()
    with pytest.raises(tbsearch.InputError, match="not YAMNet's file"):
        load_encoder("other.h5")


@pytest.mark.parametrize("layer", [None, 0])
def test_a_module_gets_the_rate_and_the_windows_that_it_states(layer):
    name, slow = "tests.own_models:TwoSecondEncoder", SAMPLES[:20000]  # 2.5 s at 8 kHz.
    windows = padded(soxr.resample(slow, 8000, 16000), 64000).reshape(2, -1)
    np.testing.assert_allclose(embed(slow, name, 8000, layer=layer)[:, 0], windows.std(1), 1e-4)
    config = FeatureConfig(kind="embedding", encoder=name, sample_rate=8000, layer=layer)
    exported = as_function(lambda clip: frontends.compute(clip, 8000, [config])[config])
    np.testing.assert_allclose(exported(slow)[:, 0], windows.std(1), 1e-3)


def test_a_layer_of_whisper_leaves_out_the_padding_and_covers_a_long_clip(published):
    folder, short = published / "whisper", SAMPLES[:4000]
    inputs = hf.WhisperFeatureExtractor.from_pretrained(folder)(
        short, sampling_rate=16000, return_tensors="pt"
    )
    theirs = hf.WhisperModel.from_pretrained(folder).encoder(**inputs, output_hidden_states=True)
    np.testing.assert_allclose(
        embed(short, folder, layer=0), theirs.hidden_states[0][0, :13].detach(), atol=1e-5
    )
    np.testing.assert_allclose(
        embed(short, folder), theirs.last_hidden_state[0].detach(), atol=1e-5
    )
    assert len(embed(SAMPLES, folder, layer=1)) == 125


def test_a_layer_of_ast_runs_along_time_without_the_padding(published):
    whole, half = (embed(SAMPLES[:n], published / "ast", layer=-1) for n in (10240, 4000))
    assert (whole.shape, half.shape) == ((5, 32), (2, 32))


def save_onnx(name, shape, **metadata):
    """A graph whose layers are the samples in rows of 100, and their absolute values."""
    make, value = onnx.helper.make_node, onnx.helper.make_tensor_value_info
    rows = onnx.numpy_helper.from_array(np.array([1, -1, 100]), "rows")
    nodes = [make("Reshape", ["audio", "rows"], ["a"]), make("Abs", ["a"], ["b"])]
    graph = onnx.helper.make_graph(
        nodes, "own", [value("audio", 1, shape)], [value(n, 1, None) for n in "ab"], [rows]
    )
    model = onnx.helper.make_model(
        graph, opset_imports=[onnx.helper.make_opsetid("", 17)], ir_version=9
    )
    onnx.helper.set_model_props(model, metadata)
    onnx.save(model, name)
    return Path(name).absolute()


@pytest.mark.parametrize("shape", [["time"], [1, "time"], ["batch", 3000]])
def test_an_onnx_files_outputs_are_its_layers(shape):
    file, expected = save_onnx("own.onnx", shape), SAMPLES[:4000].reshape(40, 100)
    assert np.array_equal(embed(SAMPLES[:4000], file, layer=0), expected)
    assert np.array_equal(embed(SAMPLES[:4000], file), np.abs(expected))
    sent = pickle.dumps(load_encoder(str(file)))
    file.unlink()
    assert np.array_equal(pickle.loads(sent).all_layers([SAMPLES[:4000]], 16000, 0)[0][0], expected)


def test_an_onnx_file_gets_audio_at_the_rate_that_it_states():
    assert len(embed(SAMPLES[:4000], save_onnx("own.onnx", ["time"], sample_rate="8000"))) == 20


def test_what_cannot_be_driven_is_refused_by_name():
    hf.EncodecModel(
        hf.EncodecConfig(hidden_size=8, num_filters=2, codebook_size=4)
    ).save_pretrained("codec")
    hf.EncodecFeatureExtractor().save_pretrained("codec")
    audio = {
        "hidden_size": 16,
        "patch_embeds_hidden_size": 8,
        "depths": [1, 1],
        "num_attention_heads": [1, 1],
    }
    hf.ClapModel(
        hf.ClapConfig(text_config=TINY | {"vocab_size": 9}, audio_config=audio)
    ).save_pretrained("clap")
    hf.ClapFeatureExtractor().save_pretrained("clap")
    save_onnx("image.onnx", [1, 1, 100, 64])
    Path("torn.onnx").write_bytes(b"torn")
    causes = {
        "codec": "EncodecModel",
        "clap": "ClapModel",
        "image.onnx": "one float input of samples",
        "torn.onnx": "",
    }
    for source, cause in causes.items():
        with pytest.raises(tbsearch.InputError, match=f"{source} cannot be loaded: .*{cause}"):
            tbsearch.run("embedding", features={"encoder": source}, out="run")
    assert not Path("run").exists()


@pytest.mark.slow
def test_a_clusters_workers_embed_with_a_file_that_only_the_driver_has(cluster, cohort):
    file = save_onnx("own.onnx", [1600])
    request = (
        FeatureConfig(kind="embedding", encoder=str(file), sample_rate=16000, layer=1),
        ORIGINAL,
    )
    clips = open_dataset(cohort).clips[:5]
    here = Extractor(clips, ArrayCache(Path("here"), 1e9)).features(request)
    with (
        workers.using(Machines(ResourceSettings(), (), Listener()).ray_workers),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(load_encoder(str(file)), "_session", "This process must not use it.")
        there = Extractor(clips, ArrayCache(Path("there"), 1e9)).features(request)
    assert np.array_equal(np.concatenate(here), np.concatenate(there))


@pytest.mark.parametrize(
    "name",
    ["openai/whisper-tiny", pytest.param("facebook/wav2vec2-base-960h", marks=pytest.mark.slow)],
)
def test_a_published_encoder_is_rebuilt_in_a_workers_process(cluster, cohort, hub, name):
    folder = hub(name)
    config = FeatureConfig(kind="embedding", encoder=str(folder), sample_rate=16000, layer=2)
    clips = open_dataset(cohort).clips[:1]
    here = Extractor(clips, ArrayCache(Path("here"), 1e9)).originals(config)
    with (
        workers.using(Machines(ResourceSettings(), (), Listener()).ray_workers),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(type(load_encoder(str(folder))), "_run", "This process must not use it.")
        there = Extractor(clips, ArrayCache(Path("there"), 1e9)).originals(config)
    np.testing.assert_allclose(there[0], here[0], atol=1e-4)


def test_an_encoder_goes_to_the_gpu_and_back(cohort, monkeypatch):
    moves = []
    monkeypatch.setattr("trainables.devices.cuda_problem", lambda: None)
    monkeypatch.setattr(yamnet.Yamnet, "to", lambda self, device: moves.append(device))
    config = FeatureConfig(kind="embedding", encoder="yamnet", sample_rate=16000, pool="mean")
    on_a_card = replace(workers.local(), serving=lambda service: service.started(gpu=True))
    with workers.using(on_a_card):
        Extractor(open_dataset(cohort).clips[:2], ArrayCache(Path("cache"), 1e9)).originals(config)
    assert moves == ["cuda", "cpu"]


def test_yamnet_hears_nothing_above_what_the_audios_rate_holds():
    rng, encoder = np.random.default_rng(0), load_encoder("yamnet")
    clips = rng.normal(0, 0.1, (2, 4000)).astype(np.float32)
    first, second = (each[1].reshape(-1, 32, 32) for each in encoder.all_layers(clips, 8000, 1))
    assert (first[:, 26:] == second[:, 26:]).all() and (first[:, 22] != second[:, 22]).any()
