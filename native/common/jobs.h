// Work off the JavaScript thread. Each job gets a short-lived thread of its own, so none waits for libuv's
// shared pool or starves it, and an idle process holds no thread.
#pragma once

#include <napi.h>

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>

namespace overmount {

// Makes a job's result, back on the JavaScript thread. Empty means undefined.
using Result = std::function<Napi::Value(Napi::Env)>;

// A promise that any thread may settle, once.
struct Pending {
  napi_deferred deferred = nullptr;
  napi_ref pinned = nullptr;
};

// One for each Node environment: the main thread or a worker.
class Jobs : public std::enable_shared_from_this<Jobs> {
 public:
  static void Install(Napi::Env env);
  static Jobs& Of(Napi::Env env);

  // Runs `work` on a new thread. `pinned`, if it is an object, stays alive until the promise settles.
  Napi::Value Run(Napi::Env env, std::function<Result()> work, const Napi::Value& pinned = {});

  Napi::Value Promise(Napi::Env env, const Napi::Value& pinned, Pending& pending);
  void Settle(Pending pending, Result result, std::exception_ptr error);
  // `body` must not throw.
  void Spawn(std::function<void()> body);

  // True once the environment is going away. Long loops should give up.
  [[nodiscard]] const std::atomic<bool>& stopping() const { return stopping_; }

 private:
  static void Deliver(napi_env env, napi_value callback, void* context, void* data);
  void Stop();

  napi_threadsafe_function channel_ = nullptr;
  size_t unsettled_ = 0;  // JavaScript thread only.
  std::atomic<bool> stopping_{false};
  std::mutex mutex_;
  std::condition_variable idle_;
  size_t threads_ = 0;
};

}  // namespace overmount
