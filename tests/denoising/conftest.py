import pytest


@pytest.fixture(autouse=True, scope="module")
def one_patch_size():
    """Each size of patch compiles programs of its own, so the tests share one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bfemjax.denoising.api._patch_size", lambda units: 7)
        yield
