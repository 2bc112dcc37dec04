"""OpenCV's threads."""

import torch


def stay_out_of_forked_pool() -> None:
    """A forked DataLoader worker has its parent's pool, but not its threads, and would wait for them forever."""
    if torch.utils.data.get_worker_info() is not None:
        import cv2

        cv2.setNumThreads(0)
