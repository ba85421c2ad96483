// move_mount, which musl and older glibc do not declare.
#pragma once

namespace overmount {

constexpr long kMoveMount = 429;
constexpr unsigned kFromEmptyPath = 0x04;

}  // namespace overmount
