#include "tm/flex/drawing.hpp"
#include "tx_api/plans/states.hpp"

namespace flextx {
namespace {

using std::chrono::milliseconds;

template <class Self, class Field, class T>
Self& set(Self& self, Field& field, T value) {
  field = std::move(value);
  return self;
}

template <class Self, class T>
Self& append(Self& self, std::vector<T>& list, T value) {
  list.push_back(std::move(value));
  return self;
}

tm::flex::CodeName name_of(Code code) { return {std::move(code.name), code.version}; }

tm::flex::Notation to_flex(Plan::Notation notation) {
  return notation == Plan::Notation::dot ? tm::flex::Notation::dot : tm::flex::Notation::mermaid;
}

}  // namespace

Step::Step(std::string name) : state_(std::make_unique<State>()) { state_->name = std::move(name); }
Step::Step(const Step& other) : state_(std::make_unique<State>(*other.state_)) {}
Step::~Step() = default;

Step& Step::operator=(const Step& other) {
  if (this != &other) *state_ = *other.state_;
  return *this;
}

Step& Step::resource(std::string name) { return set(*this, state_->resource, std::move(name)); }
Step& Step::run(std::string sql, std::optional<std::int64_t> expect_rows) {
  return append(*this, state_->run.statements, {std::move(sql), expect_rows});
}
Step& Step::run(Code code) { return set(*this, state_->run.code, name_of(std::move(code))); }
Step& Step::compensate(std::string sql, std::optional<std::int64_t> expect_rows) {
  return append(*this, state_->compensate.statements, {std::move(sql), expect_rows});
}
Step& Step::compensate(Code code) { return set(*this, state_->compensate.code, name_of(std::move(code))); }
Step& Step::run(HttpRequest request) { return set(*this, state_->run.request, std::move(request)); }
Step& Step::compensate(HttpRequest request) {
  return set(*this, state_->compensate.request, std::move(request));
}
Step& Step::signal(std::string name) { return set(*this, state_->signal, std::move(name)); }
Step& Step::for_each(std::string step_or_list) {
  return set(*this, state_->for_each, std::move(step_or_list));
}
Step& Step::parent(std::string group) { return set(*this, state_->parent, std::move(group)); }
Step& Step::instead_of(std::string step) { return set(*this, state_->instead_of, std::move(step)); }
Step& Step::vital(bool is_vital) { return set(*this, state_->vital, is_vital); }
Step& Step::after_success(std::string steps) { return set(*this, state_->after_success, std::move(steps)); }
Step& Step::after_failure(std::string steps) { return set(*this, state_->after_failure, std::move(steps)); }
Step& Step::when(std::string predicate, milliseconds wait) {
  state_->wait = wait;
  return set(*this, state_->when, std::move(predicate));
}
Step& Step::retry(Retry settings) { return set(*this, state_->retry, settings); }
Step& Step::timeout(milliseconds limit) { return set(*this, state_->timeout, limit); }
Step& Step::accept(std::string steps) { return set(*this, state_->accept, std::move(steps)); }
Step& Step::closed() { return set(*this, state_->closed, true); }

PlanBuilder::PlanBuilder(std::string name) : state_(std::make_unique<State>()) {
  state_->name = std::move(name);
}
PlanBuilder::PlanBuilder(PlanBuilder&& other) noexcept = default;
PlanBuilder& PlanBuilder::operator=(PlanBuilder&& other) noexcept = default;
PlanBuilder::~PlanBuilder() = default;

PlanBuilder& PlanBuilder::add(const Step& step) {
  return append<PlanBuilder, tm::flex::StepDefinition>(*this, state_->steps, *step.state_);
}
PlanBuilder& PlanBuilder::accept(std::string steps) { return set(*this, state_->accept, std::move(steps)); }
PlanBuilder& PlanBuilder::in_turn() { return set(*this, state_->in_turn, true); }
PlanBuilder& PlanBuilder::timeout(milliseconds limit) { return set(*this, state_->timeout, limit); }
PlanBuilder& PlanBuilder::parameter(std::string name, Value default_value) {
  return set(*this, state_->defaults[std::move(name)], std::move(default_value));
}
PlanBuilder& PlanBuilder::depend(std::string step, Dependency kind, std::string on) {
  return append(*this, state_->dependencies, {std::move(step), kind, std::move(on)});
}
PlanBuilder& PlanBuilder::constrain(std::string when, std::string enable) {
  return append(*this, state_->constraints, {std::move(when), std::move(enable)});
}

Plan PlanBuilder::build() const {
  auto plan = std::make_shared<Plan::State>();
  plan->check(*state_);
  return Plan(std::move(plan));
}

Plan Plan::load(const std::filesystem::path& file) {
  return Plan(std::make_shared<State>(State{api::load_plan(file)}));
}

Analysis Plan::analyze() const { return tm::flex::analyze(*state_->program, {}); }

Analysis Plan::analyze(const std::vector<std::string>& failing) const {
  return tm::flex::analyze(*state_->program, {state_->failure_pattern(failing)});
}

std::string Plan::draw(Notation notation) const {
  return tm::flex::draw_plan(*state_->program, to_flex(notation));
}
std::string Plan::draw_net(Notation notation) const {
  return tm::flex::draw_net(*state_->program, to_flex(notation));
}

}  // namespace flextx
