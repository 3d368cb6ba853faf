"""Factories for published ImageNet-LT checkpoints whose networks have no name in `tacp logits`.

Copy this file to the working folder, and pass `--model published:lws` or another of them. For `ride`, `paco` and `lift`
that folder is a clone of the repository, whose code they import. Each builds one configuration: change its
arguments for another.
"""

from torch import nn, ones
from torchvision import models

from tacp_torch.data import Preprocessing


def lws():
    """facebookresearch/classifier-balancing: a ResNeXt-50, and a learned scale for each class."""
    model = models.resnext50_32x4d()
    model.scales = nn.Parameter(ones(1000))
    model.register_forward_hook(lambda model, images, logits: logits * model.scales)
    return model


def mislas():
    """dvlab-research/MiSLAS after its second stage: a ResNet-50, and a learned scale for each class."""
    model = models.resnet50()
    model.learned_norm = nn.Parameter(ones(1, 1000))
    model.register_forward_hook(lambda model, images, logits: logits * model.learned_norm)
    return model


def ride():
    """frank-xwang/RIDE-LongTailRecognition: the mean of three ResNeXt-50 experts, without the routing module."""
    from model.model import ResNeXt50Model

    return ResNeXt50Model(num_classes=1000, reduce_dimension=True, use_norm=True, num_experts=3)


def paco():
    """dvlab-research/Parametric-Contrastive-Learning, from its folder PaCo/LT: a ResNet-50."""
    from moco.builder import MoCo

    return MoCo(models.resnet50, K=8192, mlp=True)


def lift():
    """shijxcs/LIFT: CLIP's ViT-B/16 with AdaptFormer, on one crop. The checkpoint leaves out CLIP's own weights."""
    from models import PeftModelFromCLIP
    from trainer import load_clip_to_cpu
    from utils.config import _C as config

    config.merge_from_file("configs/model/clip_vit_b16.yaml")
    config.adaptformer = True
    model = PeftModelFromCLIP(config, load_clip_to_cpu(config.backbone, config.prec), num_classes=1000)
    model.preprocessing = Preprocessing(
        mean=(0.48145466, 0.4578275, 0.40821073), std=(0.26862954, 0.26130258, 0.27577711)
    )
    return model
