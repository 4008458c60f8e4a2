#include "base/process.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <map>
#include <vector>

#include "base/clock.hpp"

namespace flextx::base {
namespace {

using namespace std::chrono_literals;

constexpr Duration longest_fork_delay = 2s;

std::atomic<unsigned> depth = 0;
std::atomic<int> delays = 0;
std::atomic<int> forks_under_way = 0;
thread_local int own_delays = 0;

void before_fork() {
  ++forks_under_way;
  const Instant deadline = deadline_in(longest_fork_delay);
  while (delays > own_delays && !has_passed(deadline)) std::this_thread::sleep_for(200us);
  fork_mutex().lock();
}

void in_parent() {
  fork_mutex().unlock();
  --forks_under_way;
}

void in_child() {
  ++depth;
  delays = own_delays;
  forks_under_way = 0;
  Descriptor::disown_all();
  fork_mutex().unlock();
}

[[maybe_unused]] const int registered = pthread_atfork(before_fork, in_parent, in_child);

// A plain flag, because it is read after the thread's other objects are gone.
thread_local bool cleaned_up = false;

struct Cleanups {
  ~Cleanups() {
    while (!pending.empty()) {
      const auto cleanup = pending.back();
      pending.pop_back();
      cleanup();
    }
    cleaned_up = true;
  }

  std::vector<void (*)()> pending;
};

// A new thread inherits the signal mask of its creator.
class SignalsBlocked {
 public:
  SignalsBlocked() {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before_);
  }
  ~SignalsBlocked() { pthread_sigmask(SIG_SETMASK, &before_, nullptr); }

 private:
  sigset_t before_{};
};

// A daemon may have closed its standard descriptors. What it prints must not land in a log.
constexpr int lowest_number = STDERR_FILENO + 1;

struct Entry {
  int original;
  bool disowned = false;
};

// Guarded by fork_mutex().
std::map<int, Entry>* entries = nullptr;

bool same_file(int one, int other) {
  struct stat a{};
  struct stat b{};
  return fstat(one, &a) == 0 && fstat(other, &b) == 0 && a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

}  // namespace

unsigned fork_depth() { return depth.load(std::memory_order_relaxed); }

std::mutex& fork_mutex() {
  static constinit std::mutex mutex;
  return mutex;
}

ForkDelay::ForkDelay() {
  for (++delays; forks_under_way > 0 && own_delays == 0; ++delays) {
    --delays;
    std::this_thread::sleep_for(1ms);
  }
  ++own_delays;
}

ForkDelay::~ForkDelay() {
  --own_delays;
  --delays;
}

void at_thread_exit(void (*cleanup)()) {
  if (cleaned_up) return;
  thread_local Cleanups cleanups;
  cleanups.pending.push_back(cleanup);
}

std::thread start_thread_without_signals(std::function<void()> body) {
  const SignalsBlocked blocked;
  return std::thread(std::move(body));
}

std::string& last_error() {
  struct LastError {
    std::string text;
  };
  return per_thread<LastError>().text;
}

Descriptor::Descriptor(int number, int original) : number_(number) {
  if (number < 0) return;
  if (entries == nullptr) entries = new std::map<int, Entry>;
  entries->insert_or_assign(number, Entry{original});
}

Descriptor& Descriptor::operator=(Descriptor&& other) noexcept {
  Descriptor(std::move(other)).swap(*this);
  return *this;
}

Descriptor::~Descriptor() {
  if (number_ < 0 || birthplace_.inherited()) return;
  const std::lock_guard lock(fork_mutex());
  entries->erase(number_);
  ::close(number_);
}

void Descriptor::swap(Descriptor& other) noexcept {
  std::swap(number_, other.number_);
  std::swap(birthplace_, other.birthplace_);
}

Descriptor Descriptor::open(const std::string& path, int flags, mode_t mode) {
  return make([&] { return ::open(path.c_str(), flags | O_CLOEXEC, mode); });
}

Descriptor Descriptor::make(const std::function<int()>& call) {
  const std::lock_guard lock(fork_mutex());
  const int opened = call();
  if (opened < 0 || opened >= lowest_number) return {opened, -1};
  const int moved = fcntl(opened, F_DUPFD_CLOEXEC, lowest_number);
  ::close(opened);
  return {moved, -1};
}

Descriptor Descriptor::duplicate(int original) {
  const std::lock_guard lock(fork_mutex());
  fcntl(original, F_SETFD, FD_CLOEXEC);
  return {fcntl(original, F_DUPFD_CLOEXEC, lowest_number), original};
}

void Descriptor::disown_all() {
  if (entries == nullptr) return;
  const int null = ::open("/dev/null", O_RDWR | O_CLOEXEC);
  const auto disown = [null](int number) {
    if (dup3(null, number, O_CLOEXEC) < 0) ::close(number);
  };
  for (auto& [number, entry] : *entries) {
    if (std::exchange(entry.disowned, true)) continue;
    // The library may have closed its socket, and the number may be something else's by now.
    if (entry.original >= 0 && same_file(number, entry.original)) disown(entry.original);
    disown(number);
  }
  ::close(null);
}

}  // namespace flextx::base
