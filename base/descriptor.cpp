#include "base/descriptor.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <map>

namespace flextx::base {
namespace {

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
