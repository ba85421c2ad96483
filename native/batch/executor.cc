// Runs batches on threads. Batches form one queue of tasks, so a thread moves on to the next batch without
// waiting for JavaScript. After a failure the rest of the queue is dropped, and every batch in it rejects.
#include <deque>

#include "batch/operations.h"
#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

constexpr size_t kTaskSize = 32;

struct Submission {
  Batch batch;
  Pending pending;
  size_t unfinished = 0;
  std::vector<SysError> refusals;
};

struct Task {
  std::shared_ptr<Submission> submission;
  Order order;
  std::vector<const Operation*> operations;
};

// Each round gives one kFirst task and any number of kAny tasks, which stay within a directory.
std::vector<Task> Plan(const std::shared_ptr<Submission>& submission) {
  std::vector<Task> tasks{{submission, Order::kFirst, {}}};
  size_t first = 0;
  for (const Operation& operation : submission->batch.operations) {
    if (operation.order == Order::kAlone) {
      tasks.push_back({submission, Order::kAlone, {&operation}});
      first = tasks.size();
      tasks.push_back({submission, Order::kFirst, {}});
    } else if (operation.order == Order::kFirst) {
      tasks[first].operations.push_back(&operation);
    } else {
      const Task& last = tasks.back();
      const bool fits = last.order == Order::kAny && last.operations.size() < kTaskSize &&
                        last.operations.front()->place == operation.place;
      if (!fits) tasks.push_back({submission, Order::kAny, {}});
      tasks.back().operations.push_back(&operation);
    }
  }
  return tasks;
}

class Executor : public std::enable_shared_from_this<Executor> {
 public:
  Executor(std::shared_ptr<Jobs> jobs, size_t max_threads)
      : jobs_(std::move(jobs)), max_threads_(max_threads) {}

  void Submit(const std::shared_ptr<Submission>& submission) {
    std::vector<Task> tasks = Plan(submission);
    submission->unfinished = tasks.size();
    const std::lock_guard<std::mutex> lock(mutex_);
    try {
      for (size_t wanted = std::min(max_threads_, tasks.size()); threads_ < wanted; threads_++) {
        jobs_->Spawn([self = shared_from_this()] { self->Work(); });
      }
    } catch (const SysError&) {
      if (threads_ == 0) return jobs_->Settle(submission->pending, nullptr, std::current_exception());
    }
    for (Task& task : tasks) queue_.push_back(std::move(task));
  }

  void Cancel() {
    const std::lock_guard<std::mutex> lock(mutex_);
    Fail(std::make_exception_ptr(SysError(ECANCELED, "write")));
    if (running_ == 0) open_file_ = Fd();
  }

 private:
  void Fail(const std::exception_ptr& error) {
    if (!failure_) failure_ = error;
    failed_ = true;
  }

  [[nodiscard]] bool MayStart(const Task& task) const {
    return !blocked_ && (task.order != Order::kAlone || running_ == 0);
  }

  void Work() {
    std::unique_lock<std::mutex> lock(mutex_);
    for (;;) {
      changed_.wait(lock, [this] { return queue_.empty() || MayStart(queue_.front()); });
      if (queue_.empty()) break;
      const Task task = std::move(queue_.front());
      queue_.pop_front();
      running_++;
      if (task.order != Order::kAny) blocked_ = true;
      lock.unlock();
      std::vector<SysError> refusals;
      const std::exception_ptr error = Run(task, refusals);
      lock.lock();
      running_--;
      if (task.order != Order::kAny) blocked_ = false;
      if (error) Fail(error);
      if (failure_ && running_ == 0) open_file_ = Fd();
      Finish(*task.submission, refusals);
      changed_.notify_all();
    }
    threads_--;
  }

  std::exception_ptr Run(const Task& task, std::vector<SysError>& refusals) {
    try {
      Runner runner(task.submission->batch, open_file_, jobs_->stopping());
      for (const Operation* operation : task.operations) {
        if (failed_ || jobs_->stopping()) break;
        runner.Run(*operation);
      }
      refusals = runner.refusals();
      return nullptr;
    } catch (const std::exception&) {
      return std::current_exception();
    }
  }

  void Finish(Submission& submission, const std::vector<SysError>& refusals) {
    submission.refusals.insert(submission.refusals.end(), refusals.begin(), refusals.end());
    if (--submission.unfinished > 0) return;
    submission.batch = {};  // Closes the roots before the promise settles.
    auto result = [all = std::move(submission.refusals)](Napi::Env env) -> Napi::Value {
      Napi::Array errors = Napi::Array::New(env);
      for (const SysError& error : all)
        errors.Set(errors.Length(), ToError(env, std::make_exception_ptr(error)));
      return errors;
    };
    jobs_->Settle(submission.pending, std::move(result), failure_);
  }

  const std::shared_ptr<Jobs> jobs_;
  const size_t max_threads_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Task> queue_;
  size_t threads_ = 0;
  size_t running_ = 0;
  bool blocked_ = false;  // A task is running that later ones must wait for.
  std::exception_ptr failure_;
  std::atomic<bool> failed_{false};
  Fd open_file_;
};

std::shared_ptr<Executor> AsExecutor(const Napi::Value& value) {
  return std::static_pointer_cast<Executor>(Unbox(value, Kind::kExecutor));
}

Napi::Value CreateExecutor(const Napi::CallbackInfo& info) {
  const size_t threads = std::max<size_t>(1, AsInteger(info[0], 1024));
  return Box(info.Env(), Kind::kExecutor,
             std::make_shared<Executor>(Jobs::Of(info.Env()).shared_from_this(), threads));
}

Napi::Value Submit(const Napi::CallbackInfo& info) {
  const auto executor = AsExecutor(info[0]);
  const auto roots = AsHandles(info[1]);
  auto bytes = AsBytes(info[2]);
  auto submission = std::make_shared<Submission>();
  submission->batch = DecodeBatch(bytes.Data(), bytes.ElementLength(), roots);
  const Napi::Value promise = Jobs::Of(info.Env()).Promise(info.Env(), bytes, submission->pending);
  executor->Submit(submission);
  return promise;
}

Napi::Value Cancel(const Napi::CallbackInfo& info) {
  AsExecutor(info[0])->Cancel();
  return info.Env().Undefined();
}

}  // namespace

void ExportExecutor(Napi::Object exports) {
  Export(exports, "createExecutor", CreateExecutor);
  Export(exports, "submit", Submit);
  Export(exports, "cancel", Cancel);
}

}  // namespace overmount
