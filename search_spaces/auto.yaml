description: The default. A fixed portfolio of fast models, then networks if there is time; as an ensemble

# Tried first, in every fold: kernel ridge on each patient's mean of many views of the audio.
portfolio:
  model: {name: ridge, kernel: {choice: [linear, rbf]}}
  train: {scale: standard, per_patient: true, wccn: 0.3}
  features:
    sample_rate: auto
    normalise: peak
    one_of:
      - kind: mel
        size: 48
        <<: &frames {window: 32ms, hop: 10ms, mel_scale: htk}
        pool: &pools {choice: [mean_std, percentiles, thirds, differentials, modulation]}
      - {kind: mfcc, size: 20, mels: 48, deltas: false, <<: *frames, pool: *pools}
      - kind: cepstrum
        size: 16
        window: 64ms
        hop: 10ms
        pool: {choice: [mean_std, percentiles, differentials]}
      - kind: embedding
        optional: true  # Left out, with a warning, if the encoder cannot be downloaded.
        encoder: openai/whisper-base
        pad: false
        upsample: false
        layer: {choice: [0, 1, 2, 3]}
        pool: {choice: [mean, std]}
      - kind: precomputed  # Each file of data.embeddings, if there are any.

# The rest is searched only with search.time, or with more search.trials than the portfolio has.
one_of:
  - model:
      name: tcn
      width: {choice: [32, 48, 64, 96]}
      depth: {low: 2, high: 6}
      stride: {low: 2, high: 5}
      pooling: {choice: [mean_std, mean_max]}
    features:
      kind: mel
      mel_scale: htk
      size: {choice: [24, 40]}
      window: {choice: [24ms, 32ms, 64ms]}
      hop: 10ms
    train:
      scale: standard
      epochs: {choice: [8, 16, 32]}
      random_crop: 400  # Frames: four seconds.
      lr: {low: 1e-3, high: 1.5e-2, log: true}
  - model: {name: whisper, blocks: {low: 1, high: 3}}
    needs: gpu
    optional: true
    features: {kind: embedding, encoder: openai/whisper-base, pad: false, upsample: false, layer: 0}
    train:
      scale: none
      epochs: {choice: [4, 8]}
      random_crop: 200  # Steps: four seconds at 16 kHz.
      lr: {low: 2e-5, high: 5e-4, log: true}

features: {sample_rate: auto, normalise: peak}

train:
  keep_epoch: last  # One score, like an estimator's, and not the best of many.
  batch_size: 16
  optimizer: adamw
  weight_decay: 0.05
  schedule: one_cycle

start:  # The first networks, cheapest first. TPE goes on from their scores.
  - model: {name: tcn, width: 48, depth: 4, stride: 4, pooling: mean_std}
    features: {size: 40, window: 32ms}
    train: {epochs: 8, lr: 6e-3}
  - model: {name: tcn, width: 32, depth: 5, stride: 4, pooling: mean_std}
    features: {size: 24, window: 24ms}
    train: {epochs: 16, lr: 6e-3}
  - model: {name: tcn, width: 48, depth: 4, stride: 2, pooling: mean_std}
    features: {size: 40, window: 32ms}
    train: {epochs: 32, lr: 3e-3}
  - model: {name: whisper, blocks: 3}
    train: {epochs: 8, lr: 1e-4}

search:
  sampler: tpe
  startup: 3
  grace: 4  # Rungs in epochs compare trials at the same place in their cycle.
  reduction: 2

protocol:
  select: ensemble
  final: true

resources:
  gpu: 0.25
