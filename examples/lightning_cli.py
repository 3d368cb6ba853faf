"""The run of `train_lightning.py`, on its simulated images, with the callback configured in YAML.

pip install ".[lightning,vision]" "jsonargparse[signatures]"  # in a clone
python examples/lightning_cli.py fit --config examples/lightning_cli.yaml
"""

from lightning.pytorch.cli import LightningCLI
from train_lightning import Classifier, SimulatedImages

if __name__ == "__main__":
    LightningCLI(Classifier, SimulatedImages)
