// Extended attributes of an open file, or of a path whose last component is not followed.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace overmount {

class Xattrs {
 public:
  explicit Xattrs(int fd) : fd_(fd) {}
  explicit Xattrs(std::string path) : path_(std::move(path)) {}
  // `name` must outlive this.
  Xattrs(int directory, const char* name);

  // Empty on a filesystem without xattrs.
  [[nodiscard]] std::vector<std::string> List() const;
  [[nodiscard]] std::optional<std::string> Get(const char* name) const;
  void Set(const char* name, std::string_view value) const;
  void Remove(const char* name) const;

 private:
  bool CopyUpForAcl(const char* name) const;

  int fd_ = -1;
  std::string path_;
  int directory_ = -1;
  const char* name_ = nullptr;
};

}  // namespace overmount
