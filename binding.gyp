{
  "targets": [
    {
      "target_name": "overmount",
      "sources": [
        "native/addon.cc",
        "native/args.cc",
        "native/batch.cc",
        "native/btrfs.cc",
        "native/codec.cc",
        "native/deflate_header.cc",
        "native/executor.cc",
        "native/files.cc",
        "native/frames.cc",
        "native/gather.cc",
        "native/gunzip.cc",
        "native/idmap.cc",
        "native/isal.cc",
        "native/jobs.cc",
        "native/loop.cc",
        "native/mount.cc",
        "native/opens.cc",
        "native/operations.cc",
        "native/pipeline.cc",
        "native/pipeline_calls.cc",
        "native/quota.cc",
        "native/remove.cc",
        "native/resolve.cc",
        "native/scan.cc",
        "native/spawn.cc",
        "native/stages.cc",
        "native/sync.cc",
        "native/terminal.cc",
        "native/transcode.cc",
        "native/xattr.cc"
      ],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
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
