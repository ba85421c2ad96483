// Reading what a directory holds, and where a sparse file has data.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace overmount {

// Without "." and "..", in no particular order.
std::vector<std::string> ListNames(int directory);

struct Extent {
  off_t offset, length;
};
std::vector<Extent> DataExtents(int fd);

}  // namespace overmount
