//! The program of `docs/tutorial.md`, so that it is compiled and its tests are run.

#[expect(dead_code, reason = "its `main` is compiled, and run only by a reader")]
mod program;

#[test]
fn the_tutorials_blocks_add_up_to_the_program() {
    let page = include_str!("../../../../docs/tutorial.md");
    let blocks = page.split("```rust\n").skip(1).filter_map(|rest| rest.split("```").next());
    assert_eq!(blocks.collect::<Vec<_>>().join("\n"), include_str!("program.rs"));
}
