"""Pretrained models: their patches, and how they are known again."""

import json
import shutil
import sys

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.encoders.models import save_image_model, save_text_model
from torch_mcde.encoders.backbones import ModuleBackbone, PretrainedBackbone
from torch_mcde.encoders.pretrained import load_pretrained
from torch_mcde.encoders.text import embed_texts


@pytest.mark.parametrize("kind", ["dinov2", "vit"])
def test_a_transformers_patches_are_its_tokens_at_half_and_three_quarters_of_its_depth(tmp_path, kind):
    folder = save_image_model(tmp_path, kind)
    (tmp_path / "preprocessor_config.json").write_text(json.dumps({"image_mean": [0.5] * 3, "image_std": [0.25] * 3}))
    image = torch.rand(3, 16, 64)
    network = pytest.importorskip("transformers").AutoModel.from_pretrained(folder)
    output = network((image[None] - 0.5) / 0.25, output_hidden_states=True, interpolate_pos_encoding=True)
    layers = [F.normalize(output.hidden_states[layer][0, 1:], dim=1) for layer in (2, 3)]
    expected = torch.cat(layers, dim=1).view(2, 8, 32) / 2**0.5
    torch.testing.assert_close(PretrainedBackbone(folder, 32).patches(image), expected)


def test_a_resnet_gives_two_stages_on_the_coarser_grid(tmp_path):
    patches = PretrainedBackbone(save_image_model(tmp_path, "resnet"), 64).patches(torch.rand(1, 50, 200))
    assert patches.shape == (2, 8, 8 + 12)


def test_an_image_keeps_its_aspect_ratio_and_a_line_one_pixel_wide():
    image = torch.zeros(1, 500, 1260)
    image[:, :, 700] = 1
    resized = ModuleBackbone(nn.Identity(), 336).resized(image)
    assert resized.shape == (1, 1, 212, 533)
    assert resized.amax(3).min() > 0.2


def test_other_weights_are_refused_and_a_moved_folder_is_not(tmp_path):
    fitted = load_pretrained(save_image_model(tmp_path / "a", "vit")).identity
    shutil.move(tmp_path / "a", tmp_path / "moved")
    assert load_pretrained(str(tmp_path / "moved"), fitted).identity["weights"] == fitted["weights"]
    with pytest.raises(FileNotFoundError, match="no model at"):
        load_pretrained(fitted["name"], fitted)
    with pytest.raises(ValueError, match="other weights"):
        load_pretrained(save_image_model(tmp_path / "a", "vit", seed=1), fitted)


def test_a_model_that_cannot_serve_is_refused_in_one_line(tmp_path, monkeypatch):
    images, text = save_image_model(tmp_path / "images"), save_text_model(tmp_path / "text")
    with pytest.raises(ValueError, match="no model for images"):
        PretrainedBackbone(text, 32)
    with pytest.raises(ValueError, match="no model for text"):
        embed_texts(["hot"], images, 1)
    with pytest.raises(ValueError, match="pixels from 0 to 1"):
        PretrainedBackbone(images, 32).patches(255 * torch.rand(3, 32, 32))

    shutil.copy(f"{text}/model.safetensors", images)
    with pytest.raises((ValueError, OSError), match=r"lacks \d+ of its weights|cannot be loaded"):
        load_pretrained(images)
    (tmp_path / "images" / "model.safetensors").write_bytes(b"cut off")
    with pytest.raises(OSError, match=r"\A[^\n]*cannot be loaded[^\n]*safetensors weights\.\Z"):
        load_pretrained(images)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"\[pretrained\] extra"):
        load_pretrained(text)


def test_a_failed_download_names_the_way_out(monkeypatch):
    hub = pytest.importorskip("huggingface_hub")

    def unreachable(*_, **__):
        raise ConnectionError("No route\nto the hub")

    monkeypatch.setattr(hub, "hf_hub_download", unreachable)
    with pytest.raises(OSError, match=r"\(No route to the hub\)\. Check its name and the connection"):
        load_pretrained("facebook/dinov2-small")


def in_version_2(identity):
    return {"name": identity["name"], "revision": None, "weights": identity["loaded_weights"]}


def test_a_copy_of_the_weights_alone_gives_the_fitted_patches(tmp_path):
    folder = save_image_model(tmp_path / "hub", "vit")
    (tmp_path / "hub/preprocessor_config.json").write_text(json.dumps({"image_mean": 0.5, "image_std": 0.5}))
    fitted = PretrainedBackbone(folder, 32)
    fitted.network.save_pretrained(tmp_path / "copy")  # without the classifier, too
    image = torch.rand(3, 32, 32)
    for identity in (json.loads(json.dumps(fitted.identity)), in_version_2(fitted.identity)):
        assert torch.equal(
            PretrainedBackbone(str(tmp_path / "copy"), 32, identity).patches(image), fitted.patches(image)
        )
    with pytest.warns(UserWarning, match="does not say how its pixels are normalised"):
        PretrainedBackbone(str(tmp_path / "copy"), 32)


@pytest.mark.parametrize("file", ["preprocessor_config.json", "processor_config.json"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ViT", {"image_mean": [0.1, 0.2, 0.3]}),
        ("ViT", {"do_normalize": False}),
        ("ViT", {"do_rescale": False}),
        ("ViT", {"rescale_factor": 1 / 100}),
        ("MobileViT", {"do_center_crop": False}),
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5}),
    ],
)
def test_pixels_are_those_of_the_models_image_processor(tmp_path, file, kind, options):
    folder = save_image_model(tmp_path)
    transformers = sys.modules["transformers"]
    name = f"{kind}ImageProcessor"
    processor = (getattr(transformers, f"{name}Pil", None) or getattr(transformers, name))(do_resize=False, **options)
    settings = json.loads(processor.to_json_string())
    (tmp_path / file).write_text(json.dumps(settings if file.startswith("pre") else {"image_processor": settings}))

    backbone, seen = PretrainedBackbone(folder, 32), {}
    backbone.network.register_forward_pre_hook(lambda _, __, inputs: seen.update(inputs), with_kwargs=True)
    image = torch.randint(256, (3, 32, 32), dtype=torch.uint8)
    backbone.patches(image / 255)
    expected = processor(image.numpy(), return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(seen["pixel_values"], expected, rtol=1e-4, atol=1e-4)


def test_stages_are_chosen_by_stride_except_for_a_released_run(tmp_path):
    transformers = pytest.importorskip("transformers")
    transformers.MobileNetV2Model(transformers.MobileNetV2Config(depth_multiplier=0.25)).save_pretrained(tmp_path)
    backbone, batch = PretrainedBackbone(str(tmp_path), 64), torch.rand(1, 3, 64, 128)
    assert [layer.shape[2:] for layer in backbone.feature_maps(batch)] == [(8, 16), (4, 8)]
    released = PretrainedBackbone(str(tmp_path), 64, in_version_2(backbone.identity))
    assert [layer.shape[2:] for layer in released.feature_maps(batch)] == [(2, 4), (2, 4)]


@pytest.mark.parametrize(
    ("kind", "options"),
    [("Siglip2Vision", {}), ("Yolos", {}), ("ViTMAE", {}), ("ViT", {"num_channels": 1})],
)
def test_a_model_without_a_grid_of_patches_is_refused_by_name(tmp_path, kind, options):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
    config = getattr(transformers, f"{kind}Config")(**sizes, **options)
    getattr(transformers, f"{kind}Model")(config).save_pretrained(tmp_path / "odd")
    with pytest.raises(ValueError, match=r"odd (cannot embed|gives no embedding)"):
        PretrainedBackbone(str(tmp_path / "odd"), 64)


def test_weights_are_known_however_transformers_splits_them(tmp_path, monkeypatch):
    folder = save_image_model(tmp_path, "vit")
    fitted = load_pretrained(folder).identity

    def in_halves(network):
        weights = nn.Module.state_dict(network).items()
        return {f"{key}.{at}": half for key, weight in weights for at, half in enumerate(weight.chunk(2))}

    def upgraded(*args, load=sys.modules["transformers"].AutoModel.from_pretrained, **options):
        network, report = load(*args, **options)
        network.state_dict = lambda: in_halves(network)
        return network, report

    monkeypatch.setattr("transformers.AutoModel.from_pretrained", upgraded)
    for identity in (fitted, in_version_2(fitted)):
        later = load_pretrained(folder, identity).identity
        assert later["weights"] == fitted["weights"]
        assert later["loaded_weights"] != fitted["loaded_weights"]
