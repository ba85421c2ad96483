{
  "targets": [
    {
      "target_name": "overmount",
      "sources": [
        "native/addon.cc",
        "native/batch/batch.cc",
        "native/batch/executor.cc",
        "native/batch/operations.cc",
        "native/common/args.cc",
        "native/common/jobs.cc",
        "native/compression/codec.cc",
        "native/compression/transcode.cc",
        "native/compression/zstd_chunked.cc",
        "native/files/btrfs.cc",
        "native/files/files.cc",
        "native/files/gather.cc",
        "native/files/open_watch.cc",
        "native/files/quota.cc",
        "native/files/remove.cc",
        "native/files/resolve.cc",
        "native/files/scan.cc",
        "native/files/sync.cc",
        "native/files/xattr.cc",
        "native/mounts/idmap.cc",
        "native/mounts/loop.cc",
        "native/mounts/mount.cc",
        "native/pipeline/exports.cc",
        "native/pipeline/pipeline.cc",
        "native/pipeline/stages.cc",
        "native/process/spawn.cc",
        "native/process/terminal.cc"
      ],
      "include_dirs": ["native", "<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      "cflags!": ["-O3", "-fno-exceptions"],
      "cflags_cc!": ["-fno-exceptions"],
      "cflags_cc": ["-O2", "-Wall", "-Wextra", "-fvisibility=hidden", "-fstack-protector-strong"],
      # nodelete: a worker's exit unloads its addons, while a job's thread may still be returning from this one.
      "ldflags": ["-Wl,-z,nodelete"],
      "libraries": ["-ldl"]
    }
  ]
}
