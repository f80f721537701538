//! Generates the messages of the etcd API, and their JSON forms, without `protoc`.

#[cfg(not(feature = "peer"))]
fn main() {}

#[cfg(feature = "peer")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    const DIRECTORY: &str = "src/api/etcd/proto";
    println!("cargo::rerun-if-changed={DIRECTORY}");
    let files = ["auth", "cluster", "kv", "lease", "lock", "maintenance", "watch"]
        .map(|name| format!("{name}.proto"));
    let descriptors = protox::compile(files, [DIRECTORY])?;
    let mut json = pbjson_build::Builder::new();
    for file in &descriptors.file {
        json.register_file_descriptor(file.clone());
    }
    json.preserve_proto_field_names().ignore_unknown_fields().build(&[".etcd"])?;
    Ok(prost_build::Config::new().bytes(["."]).compile_fds(descriptors)?)
}
