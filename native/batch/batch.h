// A batch of primitive operations, each on (directory, single name), as lib/sys/io/batch.ts encodes it.
#pragma once

#include <sys/stat.h>

#include <array>
#include <string_view>
#include <vector>

#include "files/resolve.h"

namespace overmount {

enum class Verb : uint8_t {
  kPlace,  // Declares a directory for later operations. Not an operation itself.
  kMkdir,
  kFile,
  kOpen,  // kOpen, kWrite and kClose make a file that is sparse, or too large for one batch.
  kWrite,
  kClose,
  kSymlink,
  kNode,
  kLink,
  kRename,
  kCopy,
  kRemove,
  kAdjust,  // Sets the attributes of the directory itself.
};

enum class Order : uint8_t {
  kAny,    // Beside the other kAny operations of its round.
  kFirst,  // In sequence, and before the kAny operations of its round.
  kAlone,  // After all that precedes it and before all that follows. Ends a round.
};

// What may be removed when the name is taken.
enum class Replace : uint8_t { kNothing, kNonDirectory, kShallow, kAnything };

struct Xattr {
  const char* name;
  std::string_view value;
};

struct Attributes {
  static constexpr uint8_t kOwner = 1, kMode = 2, kTimes = 4, kClearXattrs = 8;
  static constexpr uint8_t kTolerant = 16;  // A refused xattr is reported and does not fail the batch.
  [[nodiscard]] bool Has(uint8_t flag) const { return (flags & flag) != 0; }

  uint8_t flags = 0;
  uid_t uid = 0;
  gid_t gid = 0;
  mode_t mode = 0;
  std::array<timespec, 2> times{};
  std::vector<Xattr> xattrs;
};

// A directory, by a path that holds no symlink.
struct Place {
  HandlePtr root;
  const char* path;
};

struct Operation {
  Verb verb;
  Order order;
  Replace replace;
  uint32_t place;
  const char* name;
  Attributes attributes;
  std::string_view data;  // A body, a link's target, or the name that is linked, renamed or copied.
  uint32_t from = 0;      // The place of that name.
  int64_t number = 0;     // An offset, a size or a device.
  mode_t type = 0;
};

// Its strings point into the buffer that it was decoded from.
struct Batch {
  std::vector<Place> places;
  std::vector<Operation> operations;
};

Batch DecodeBatch(const uint8_t* data, size_t size, const std::vector<HandlePtr>& roots);

}  // namespace overmount
