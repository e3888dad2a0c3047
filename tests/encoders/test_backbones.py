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
