#pragma once

#include <atomic>

namespace overmount {

// Removes `name` and all beneath it, at any depth. Follows no symlink, and fails with EBUSY at a mount point
// instead of entering it. A name that is absent is no error.
void RemoveTree(int directory, const char* name, const std::atomic<bool>& stopping);

}  // namespace overmount
