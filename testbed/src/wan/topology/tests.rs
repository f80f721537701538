use super::*;

const SITES: &str = r#"# Zürich
default = { round_trip_ms = 100 }
link = [
    { between = ["east", "west"], delay_ms = 30 },
    { between = ["c", "a"], absent = true },
]
host = [
    { name = "a", site = "east" },
    { name = "b", site = "east" },
    { name = "c", site = "west" },
    { name = "d", nat = "cone" },
    { name = "e", shares_nat_with = "d" },
]
"#;

#[test]
fn the_link_that_names_the_most_hosts_counts() {
    let topology = Topology::parse(SITES).unwrap();
    let delays = |from: usize| -> Vec<_> {
        let row = topology.links[from].iter();
        row.map(|shape| shape.map(|shape| topology.shapes[shape].delay.as_millis())).collect()
    };
    assert_eq!(delays(0), [None, Some(0), None, Some(50)]);
    assert_eq!(delays(2), [None, Some(30), None, Some(50)]);
    assert_eq!(topology.introducer(2), Some((1, Family::V4)));
}

#[test]
fn marks_line_ends_and_utf_16_change_nothing() {
    let windows = format!("\u{feff}{}", SITES.replace('\n', "\r\n"));
    let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [windows.as_bytes(), &little, &big, &little[2..], &big[2..]] {
        assert_eq!(Topology::parse(bytes).unwrap(), Topology::parse(SITES).unwrap());
    }
}

#[test]
fn mistakes_are_refused_with_their_line() {
    for (right, wrong, complaint) in [
        ("round_trip_ms", "round_trip", "line 2: unknown field `round_trip`"),
        ("100", "nan", "line 2: `round_trip_ms` must be from 0 to 10000"),
        ("100", "\"100ms\"", "line 2: invalid type"),
        ("= 30", "= 30, jitter_ms = 31", "line 4: `jitter_ms` must be from 0 to 30"),
        ("= 30", "= 30, round_trip_ms = 60", "line 4: give `round_trip_ms` or `delay_ms`"),
        (r#""c", "a""#, r#""c", "z""#, "line 5: there is no host or site \"z\""),
        (r#""c", "a""#, r#""c""#, "line 5: `between` takes two names"),
        (r#""c", "a""#, r#""c", "e""#, "line 5: \"e\" has the links of the NAT"),
        (r#""c", "a""#, r#""west", "east""#, "line 5: an earlier link also joins a and c"),
        ("true", "true, delay_ms = 1", "line 5: an absent link has no `delay_ms`"),
        (r#""b""#, r#""a""#, "line 9: there is already a host"),
        (r#""b""#, r#""../b""#, "line 9: \"../b\" is not a name"),
        (r#""b""#, r#""west""#, "line 9: \"west\" names both"),
        (r#""cone""#, r#""full""#, "line 11: unknown variant `full`"),
        (r#""cone""#, r#""cone", ip = "v6""#, "line 11: a host behind NAT has only IPv4"),
        (r#"with = "d""#, r#"with = "a""#, "line 12: `shares_nat_with` must name"),
        (SITES, "", "line 1: a topology needs"),
    ] {
        let error = Topology::parse(SITES.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.starts_with(complaint), "{error}");
    }
    let error = Topology::parse(b"\n# Z\xfcrich").unwrap_err().to_string();
    assert!(error.starts_with("line 2: not valid UTF-8"), "{error}");
}

#[test]
fn every_host_of_the_shipped_topologies_can_join() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("topologies");
    for entry in directory.read_dir().unwrap() {
        let topology = Topology::read(&entry.unwrap().path()).unwrap();
        assert!((1..topology.hosts.len()).all(|host| topology.introducer(host).is_some()));
    }
}
