#include "tests/simulation/world/scheduler.hpp"

#include <cxxabi.h>

#include <boost/context/fiber.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>
#include <utility>

#ifdef FLEXTX_ADDRESS_SANITIZER
#include <sanitizer/asan_interface.h>
#endif

namespace flextx::test {
namespace {

namespace context = boost::context;

constexpr std::uint64_t most_wakeups = 1'000'000;
constexpr std::size_t stack_size = std::size_t{256} * 1024;

struct Stack {
  const void* bottom = nullptr;
  std::size_t size = 0;
};

// AddressSanitizer has to be told of each change of stack.
#ifdef FLEXTX_ADDRESS_SANITIZER
void leave_for(const Stack& next, void** frames) {
  __sanitizer_start_switch_fiber(frames, next.bottom, next.size);
}
void arrive(void* frames, Stack& previous) {
  __sanitizer_finish_switch_fiber(frames, &previous.bottom, &previous.size);
}
void scrub(const Stack& stack) { __asan_unpoison_memory_region(stack.bottom, stack.size); }
#else
void leave_for(const Stack& /*next*/, void** /*frames*/) {}
void arrive(void* /*frames*/, Stack& /*previous*/) {}
void scrub(const Stack& /*stack*/) {}
#endif

// Stacks are used again, because mapping them would cost more than the rest of a run.
struct RecycledStack {
  static inline std::vector<context::stack_context> spare;
  Stack* chosen;

  context::stack_context allocate() const {
    if (spare.empty()) spare.push_back(context::protected_fixedsize_stack(stack_size).allocate());
    const context::stack_context stack = spare.back();
    spare.pop_back();
    *chosen = {static_cast<char*>(stack.sp) - stack_size, stack_size};
    scrub(*chosen);
    return stack;
  }
  static void deallocate(const context::stack_context& stack) { spare.push_back(stack); }
};

// The Itanium ABI's __cxa_eh_globals. The runtime keeps one for each thread, but a fiber may wait inside a
// catch block or while it unwinds, so each needs its own.
struct ExceptionState {
  void* caught = nullptr;
  unsigned uncaught = 0;

  void swap_with_thread() { std::swap(*this, *reinterpret_cast<ExceptionState*>(abi::__cxa_get_globals())); }
};

}  // namespace

class Scheduler::Fiber {
 public:
  Fiber(Process& process, Task body) : process_(process), body_(std::move(body)) {}

  Process& process() const { return process_; }

  void resume() {
    if (!self_) {
      self_ = context::fiber(std::allocator_arg, RecycledStack{&stack_},
                             [this](context::fiber&& caller) { return main(std::move(caller)); });
    }
    void* frames = nullptr;
    Stack left;
    exceptions_.swap_with_thread();
    leave_for(stack_, &frames);
    self_ = std::move(self_).resume();
    arrive(frames, left);
    exceptions_.swap_with_thread();
  }

  void suspend() {
    void* frames = nullptr;
    leave_for(caller_stack_, &frames);
    caller_ = std::move(caller_).resume();
    arrive(frames, caller_stack_);
  }

 private:
  context::fiber main(context::fiber&& caller) {
    arrive(nullptr, caller_stack_);
    caller_ = std::move(caller);
    std::exchange(body_, nullptr)();
    leave_for(caller_stack_, nullptr);
    return std::move(caller_);
  }

  Process& process_;
  Task body_;
  ExceptionState exceptions_;
  Stack stack_;
  Stack caller_stack_;
  context::fiber self_;
  context::fiber caller_;
};

Scheduler::Scheduler() = default;
Scheduler::~Scheduler() = default;

void Scheduler::spawn(Process& process, Task body) {
  wake(*fibers_.emplace_back(std::make_unique<Fiber>(process, std::move(body))), now_);
}

void Scheduler::at(Time when, Task task) {
  agenda_.push({std::max(when, now_), ++serial_, nullptr, &tasks_.emplace_back(std::move(task))});
}

void Scheduler::sleep(Time duration) {
  wake(*running_, now_ + std::max(duration, Time::zero()));
  running_->suspend();
}

void Scheduler::await(std::function<bool()> condition) {
  if (condition()) return;
  waiters_.push_back({running_, std::move(condition)});
  running_->suspend();
}

void Scheduler::await(const std::function<bool()>& condition, Time patience) {
  const Time deadline = now_ + patience;
  at(deadline, [] {});
  await([&] { return now_ >= deadline || condition(); });
}

void Scheduler::resume(Fiber& fiber) {
  Process& owner = fiber.process();
  if (owner.paused_until > now_ && !owner.dead) return wake(fiber, owner.paused_until);
  running_ = &fiber;
  process_ = &owner;
  fiber.resume();
  running_ = nullptr;
  process_ = &outside_;
}

bool Scheduler::run() {
  while (!agenda_.empty() && serial_ < most_wakeups) {
    const Wakeup next = agenda_.top();
    agenda_.pop();
    now_ = next.when;
    if (next.fiber != nullptr) resume(*next.fiber);
    if (next.task != nullptr) std::exchange(*next.task, nullptr)();
    std::erase_if(waiters_, [this](const Waiter& waiter) {
      if (!waiter.condition()) return false;
      wake(*waiter.fiber, now_);
      return true;
    });
  }
  return agenda_.empty() && waiters_.empty();
}

}  // namespace flextx::test
