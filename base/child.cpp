#include "base/child.hpp"

#include <fcntl.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstring>
#include <sstream>

#include "base/scope.hpp"

namespace flextx::base {
namespace {

std::vector<std::string> environment_for(const Child::Command& command) {
  std::vector<std::string> all;
  for (char** variable = environ; *variable != nullptr; ++variable) {
    if (!command.environment.contains(std::string(*variable, std::strcspn(*variable, "="))))
      all.emplace_back(*variable);
  }
  for (const auto& [name, value] : command.environment) {
    if (value) all.push_back(name + "=" + *value);
  }
  return all;
}

std::vector<char*> pointers_to(std::vector<std::string>& texts) {
  std::vector<char*> pointers(texts.size() + 1);
  std::ranges::transform(texts, pointers.begin(), [](std::string& text) { return text.data(); });
  return pointers;
}

const char* or_null_device(const Path& path) { return path.empty() ? "/dev/null" : path.c_str(); }

}  // namespace

Child::Child(const Command& command)
    : errors_(Descriptor::make([] { return memfd_create("errors", MFD_CLOEXEC); })) {
  const std::string& program = command.arguments.at(0);
  if (!errors_) throw std::system_error(errno, std::generic_category(), "cannot run " + program);
  posix_spawn_file_actions_t streams{};
  posix_spawn_file_actions_init(&streams);
  posix_spawnattr_t attributes{};
  posix_spawnattr_init(&attributes);
  const Defer release([&] {
    posix_spawn_file_actions_destroy(&streams);
    posix_spawnattr_destroy(&attributes);
  });
  if (!command.shares_streams) {
    posix_spawn_file_actions_addopen(&streams, STDIN_FILENO, or_null_device(command.input), O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&streams, STDOUT_FILENO, or_null_device(command.output),
                                     O_WRONLY | O_CREAT | O_APPEND, S_IRUSR | S_IWUSR);
    posix_spawn_file_actions_adddup2(&streams, errors_.get(), STDERR_FILENO);
  }
  sigset_t none{};
  sigemptyset(&none);
  posix_spawnattr_setsigmask(&attributes, &none);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);

  std::vector<std::string> arguments = command.arguments;
  std::vector<std::string> environment = environment_for(command);
  const int error = posix_spawnp(&id_, program.c_str(), &streams, &attributes, pointers_to(arguments).data(),
                                 pointers_to(environment).data());
  if (error == ENOENT)
    throw std::runtime_error("cannot find " + program + "; install it, or add its folder to PATH");
  if (error != 0) throw std::system_error(error, std::generic_category(), "cannot run " + program);
}

Child::~Child() {
  if (reap(false)) return;
  kill(id_, SIGKILL);
  reap(true);
}

std::string Child::first_installed(const std::vector<std::string>& programs) {
  const char* const path = std::getenv("PATH");
  for (const std::string& program : programs) {
    std::istringstream folders(path != nullptr ? path : "");
    for (std::string folder; std::getline(folders, folder, ':');) {
      if (access((Path(folder) / program).c_str(), X_OK) == 0) return program;
    }
  }
  return programs.front();
}

std::optional<int> Child::reap(bool waits) {
  constexpr int signalled = 128;
  constexpr int unknown = 255;  // as when SIGCHLD is ignored
  while (!status_) {
    int status = 0;
    const pid_t ended = waitpid(id_, &status, waits ? 0 : WNOHANG);
    if (ended == 0) break;
    if (ended > 0) status_ = WIFEXITED(status) ? WEXITSTATUS(status) : signalled + WTERMSIG(status);
    if (ended < 0 && errno != EINTR) status_ = unknown;
  }
  return status_;
}

std::string Child::errors() const {
  std::string text;
  std::string piece(4096, '\0');
  for (ssize_t size = 0; (size = pread(errors_.get(), piece.data(), piece.size(), std::ssize(text))) > 0;)
    text.append(piece, 0, static_cast<std::size_t>(size));
  return text;
}

}  // namespace flextx::base
