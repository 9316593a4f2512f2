def answer() -> int:
    return 40
