// Carries out the operations of a batch. No name is ever followed if it is a symlink.
#pragma once

#include <atomic>
#include <vector>

#include "batch/batch.h"

namespace overmount {

// Runs some of one batch's operations, on one thread.
class Runner {
 public:
  // `open_file` carries a file from kOpen to kClose, across batches.
  Runner(const Batch& batch, Fd& open_file, const std::atomic<bool>& stopping)
      : batch_(batch), open_file_(open_file), stopping_(stopping) {}

  void Run(const Operation& operation);

  // The xattrs that could not be set, in operations with kTolerant.
  [[nodiscard]] const std::vector<SysError>& refusals() const { return refusals_; }

 private:
  void Dispatch(const Operation& operation, int directory);
  template <typename Call>
  int Create(const Operation& operation, int directory, const char* call_name, Call call);
  Fd CreateFile(const Operation& operation, int directory);
  void MakeDirectory(const Operation& operation, int directory);
  void Transfer(const Operation& operation, int directory);
  void Copy(int from, int to);
  void SetAttributes(const Operation& operation, int fd);
  void SetAttributesAt(const Operation& operation, int directory);
  void SetXattrs(const Operation& operation, const class Xattrs& xattrs);
  [[nodiscard]] std::string PathOf(const Operation& operation) const;

  const Batch& batch_;
  Fd& open_file_;
  const std::atomic<bool>& stopping_;
  std::vector<SysError> refusals_;
  Fd directory_;
  uint32_t place_ = 0;
};

}  // namespace overmount
