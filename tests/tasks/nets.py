from torch import nn


def with_batch_norm(features, outputs):
    return nn.Sequential(
        nn.Linear(features, 6), nn.BatchNorm1d(6), nn.Dropout(0.2), nn.ReLU(), nn.Linear(6, outputs)
    )
