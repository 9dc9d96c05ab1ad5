use serde_json::json;

use serde::Deserialize;

use super::*;

#[derive(Debug, PartialEq, Deserialize)]
struct Site {
    queues: Vec<Queue>,
    #[serde(default)]
    open: bool,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Queue {
    servers: u32,
    rate: Option<f64>,
    order: Option<Order>,
}

#[derive(Debug, PartialEq, Deserialize)]
enum Order {
    Shared,
    Pool { workers: u32 },
}

fn error(text: &str) -> String {
    from_str::<Site>(text).unwrap_err().to_string()
}

#[test]
fn a_misspelt_field_is_named_with_its_path_and_the_right_spelling() {
    assert_eq!(
        error("queues: [{servers: 1}, {severs: 2}]"),
        "queues[1]: unknown field `severs`; did you mean `servers`?"
    );
    assert_eq!(error("colour: red"), "unknown field `colour`; use one of `queues`, `open`");
    assert_eq!(
        error("queues: [{servers: 1, order: shared}]"),
        "queues[0].order: unknown value `shared`; did you mean `Shared`?"
    );
}

#[test]
fn a_value_of_the_wrong_type_is_explained_without_rust_words() {
    assert_eq!(
        error("queues: [{servers: -1}]"),
        "queues[0].servers: found integer `-1`, expected a whole number, 0 or more"
    );
    assert_eq!(
        error("queues: [{servers: 1, rate: .nan}]"),
        "queues[0].rate: found string \".nan\", expected a number"
    );
}

#[test]
fn what_kubectl_accepts_is_accepted() {
    let text =
        "open: yes\nqueues:\n- &a {servers: 2.0, rate: }\n- {<<: *a, order: {Pool: {workers: 3}}}";
    let site: Site = from_str(text).unwrap();
    assert!(site.open);
    assert_eq!(
        site.queues[1],
        Queue { servers: 2, rate: None, order: Some(Order::Pool { workers: 3 }) }
    );
}

#[test]
fn streams_of_yaml_and_of_json_give_the_same_documents() {
    let expected = vec![json!({"a": 1}), json!({"b": 2})];
    assert_eq!(documents("---\na: 1\n---\n# nothing\n---\nb: 2\n").unwrap(), expected);
    assert_eq!(documents("{\"a\": 1}\n{\n\t\"b\": 2}").unwrap(), expected);
}

#[test]
fn a_syntax_error_names_its_line() {
    assert!(error("queues:\n  - a: [\nopen: }").contains("line 3"));
    assert!(
        error("queues:\n\t- servers: 1").ends_with("line 2 is indented with a tab; use spaces")
    );
    assert!(
        error("open:\u{a0}true\nqueues: []")
            .ends_with("line 1 has a no-break space; use a plain one")
    );
}

#[test]
fn every_unicode_encoding_gives_the_same_text() {
    let text = "currency: €\r\n";
    for mark in ["", "\u{feff}"] {
        let marked = format!("{mark}{text}");
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [marked.as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
    }
}

#[test]
fn a_legacy_code_page_passes_in_comments_only() {
    assert!(decode(b"# caf\xe9\na: 1 # \x80\n").is_ok());
    assert_eq!(decode(b"a: 1\ncurrency: \x80\n"), Err(Error::Encoding { line: 2 }));
}

#[test]
fn strings_that_kubectl_would_read_as_something_else_are_quoted() {
    let written = to_string(&json!({"a": "on", "b": "1_000", "c": "true", "d": "only"})).unwrap();
    assert_eq!(written, "a: \"on\"\nb: \"1_000\"\nc: 'true'\nd: only\n");
}

#[test]
fn aliases_may_repeat_a_template_but_not_fill_memory() {
    let repeated = |bytes: usize, times: usize| {
        format!("a: &a {}\nb: !list [{}]", "x".repeat(bytes), "*a, ".repeat(times))
    };
    assert!(documents(&repeated(5_000, 500)).is_ok());
    let level = |n: usize| format!("l{n}: &l{n} [{}]\n", format!("*l{}, ", n - 1).repeat(9));
    let laughs = format!("l0: &l0 ha\n{}", (1..12).map(level).collect::<String>());
    let in_many_documents = format!("{}\n---\n", repeated(1_000, 1_000)).repeat(20);
    for text in [repeated(40_000, 7_500), laughs, in_many_documents] {
        assert!(error(&text).contains("its aliases expand past the limit"));
    }
}

#[test]
fn deep_nesting_is_refused_but_brackets_in_text_are_not_nesting() {
    for open in ["[", "{a: ", "[\n ", "[\"]\", "] {
        let text = format!("queues: {}", open.repeat(200_000));
        assert!(error(&text).ends_with("nested deeper than the limit of 128"), "{open}");
    }
    let script = format!("script: |\n{}", "  echo \\e[1m\n".repeat(2_000));
    assert_eq!(documents(&script).unwrap().len(), 1);
}

#[test]
fn keys_within_keys_are_not_written_out() {
    for (open, close, key) in [("{", "}", "{…}"), ("{[", "]}", "[…]")] {
        let text = format!("{}a{}", open.repeat(50), close.repeat(50));
        assert_eq!(documents(&text).unwrap(), [json!({key: null})]);
    }
}
