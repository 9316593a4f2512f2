pub fn answer() -> u32 {
    return 40;
}

#[test]
fn the_answer() {
    assert_eq!(itoa::Buffer::new().format(answer()), "42");
}
