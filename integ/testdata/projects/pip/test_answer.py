from src.answer import answer


def test_answer() -> None:
    assert answer() == 42
