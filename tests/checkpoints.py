"""Untrained stand-ins for published models, saved by the libraries that publish them."""

import torch

TINY = {
    "hidden_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 64,
}


def save_all(folder):
    import torchvision
    import transformers as hf

    torch.manual_seed(0)
    ast = hf.ASTForAudioClassification(hf.ASTConfig(**TINY, max_length=64))
    torch.nn.init.normal_(ast.base_model.embeddings.position_embeddings, std=0.02)
    ast.save_pretrained(folder / "ast")
    hf.ASTFeatureExtractor(max_length=64, mean=-5.0, std=3.0).save_pretrained(folder / "ast")

    config = hf.Wav2Vec2Config(
        **TINY,
        conv_dim=[16] * 3,
        conv_kernel=[10, 10, 10],
        conv_stride=[5, 8, 8],
        num_conv_pos_embeddings=16,
        feat_extract_norm="layer",
        do_stable_layer_norm=True,
    )
    hf.Wav2Vec2ForPreTraining(config).save_pretrained(folder / "wav2vec2")
    hf.Wav2Vec2FeatureExtractor().save_pretrained(folder / "wav2vec2")

    sizes = {
        "encoder_layers": 1,
        "decoder_layers": 1,
        "encoder_attention_heads": 2,
        "decoder_attention_heads": 2,
    }
    config = hf.WhisperConfig(
        **sizes, d_model=64, encoder_ffn_dim=64, decoder_ffn_dim=8, max_source_positions=50
    )
    hf.WhisperModel(config).save_pretrained(folder / "whisper")
    hf.WhisperFeatureExtractor(chunk_length=1).save_pretrained(folder / "whisper")

    (folder / "resnet").mkdir()
    torch.save(torchvision.models.resnet18().state_dict(), folder / "resnet" / "resnet18-local.pth")
    return folder
