#include "tests/support/process.hpp"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <iostream>
#include <system_error>

#include "tests/support/fork.hpp"

namespace flextx::test {

Process::Process(const std::vector<std::string>& command) {
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (const std::string& word : command) arguments.push_back(const_cast<char*>(word.c_str()));
  arguments.push_back(nullptr);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, (scratch_ / "out").c_str(),
                                   O_WRONLY | O_CREAT | O_APPEND, 0600);
  posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, (scratch_ / "err").c_str(),
                                   O_WRONLY | O_CREAT | O_APPEND, 0600);
  const int error = posix_spawnp(&id_, arguments.front(), &actions, nullptr, arguments.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw std::system_error(error, std::generic_category(), "cannot run " + command.front());
}

Process::Process(const std::function<int()>& body) : id_(fork_beside_threads()) {
  if (id_ < 0) throw std::system_error(errno, std::generic_category(), "cannot fork");
  if (id_ > 0) return;
  try {
    _exit(body());
  } catch (const std::exception& error) {
    std::cerr << "child: " << error.what() << '\n';
    _exit(99);
  }
}

Process::~Process() { kill(); }

void Process::reap(int options) {
  int status = 0;
  if (status_ || wait4(id_, &status, options, &usage_) != id_) return;
  status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

bool Process::is_running() {
  reap(WNOHANG);
  return !status_;
}

int Process::wait() {
  reap(0);
  return status_.value_or(-1);
}

int Process::kill() {
  if (!status_) ::kill(id_, SIGKILL);
  return wait();
}

Ran run(const std::vector<std::string>& command) {
  Process process(command);
  return {process.wait(), process.output(), process.errors()};
}

Ran run_cli(std::vector<std::string> arguments) {
  arguments.insert(arguments.begin(), FLEXTX_CLI);
  return run(arguments);
}

}  // namespace flextx::test
