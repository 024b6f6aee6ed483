from experiments import gradients


def test_training_through_the_fit_raises_the_ari_of_unlabelled_rows(tmp_path):
    frame = gradients.main(["--quick", "--out", str(tmp_path)])
    assert frame.before.max() < 0.6
    assert frame.after.min() > 0.8
    assert {path.name for path in tmp_path.glob("*.png")} == {"feature-weights.png", "encoder.png"}
