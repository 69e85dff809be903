// Parses the functions of a class, and says what each does with `this`. It draws no conclusions.
import { type AnyNode, type CallExpression, parseExpressionAt } from 'acorn';
import { constructorOf, membersOf, sourceOf } from '../reflection.js';
import { SyntaxTree } from './syntax-tree.js';

/** A call that gets the instance as an argument, such as `amounts.get(this)` or `keep(this, secret)`. */
export interface Handover {
  /** `get` in the first example, and `amounts` is its receiver. */
  method: string | undefined;
  receiver: string | undefined;
  argumentCount: number;
  /** The arguments that are variables from outside the class. */
  outsiders: string[];
  /** The second argument if that is a text, as in a compiler's `defineProperty(this, 'name', value)`. */
  label: string | undefined;
  /** Whether the instance is the first argument. */
  isSubject: boolean;
  /** Whether the routine's caller supplies the code, as in `save(repository) { repository.save(this); }`. */
  goesToCaller: boolean;
  /** What becomes of the result: `keep(this);`, `stateOf(this).cents = 5`, or anything else. */
  result: 'dropped' | 'filled' | 'used';
}

/** A method, a getter, a setter, or the constructor together with the initial values of the fields. */
export interface Routine {
  name: string;
  hasParameters: boolean;
  usesPrivateMember: boolean;
  handovers: Handover[];
  /** Whether any code but the class's own can get the instance from it. */
  letsOut: boolean;
  /** The names after `this.` and `super.`, and those of them that it gives a value. */
  uses: Set<string>;
  assigns: Set<string>;
  /** Whether it has `Object.assign(this, …)` or the like. */
  assignsAnyField: boolean;
}

/** They keep nothing about the objects that they are given. What reflect-metadata adds to `Reflect` does. */
const STATELESS = /^(?:Object|Reflect|JSON)\.(?!\w*[mM]etadata)\w+$/;
/** They take `this` only for the callback beside it, whose source is read too. */
const ITERATIONS = ['map', 'filter', 'forEach', 'some', 'every', 'find'];
/** The places in which `this` stays within the function. */
const KEEPS_THIS = /^(?:Member|Binary|Logical|Unary|Sequence|Assignment)Expression|Return|Spread|Declarator|Statement/;

/** The routines of one prototype, without those of its bases. Throws if a source cannot be parsed. */
export function routinesOf(link: object): Routine[] {
  const type = constructorOf(link);
  const classSource = sourceOf(type);
  const statics = new Set<string>();
  const routines = isNative(classSource) || !type ? [] : routinesOfClass(classSource, statics);
  const isInClass = (source: string): boolean => classSource.startsWith('class') && classSource.includes(source);
  // A decorator, a mixin or an older compiler adds members that the source of the class does not show.
  for (const [key, member] of membersOf(link)) {
    const source = sourceOf(member);
    if (key === 'constructor' || isNative(source) || isInClass(source)) continue;
    const tree = new SyntaxTree(parse(source));
    routines.push(describe(String(key), tree, [tree.root], statics));
  }
  return routines;
}

export function isNative(source: string): boolean {
  return /^function[^(]*\(\) \{\s*\[native code\]\s*\}$/.test(source);
}

function routinesOfClass(source: string, statics: Set<string>): Routine[] {
  const tree = new SyntaxTree(parse(source));
  if (tree.root.type !== 'ClassExpression') return [describe('constructor', tree, [tree.root], statics)];
  const construction: AnyNode[] = [];
  const methods: [string, AnyNode][] = [];
  for (const member of tree.root.body.body) {
    if (member.type === 'StaticBlock') continue;
    const name = nameOf(member.key, member.computed) ?? source.slice(member.key.start, member.key.end);
    if (member.static) statics.add(name);
    else if (member.type === 'PropertyDefinition') construction.push(member);
    else if (member.kind === 'constructor') construction.push(member.value);
    else methods.push([member.kind === 'set' ? `setter of ${name}` : name, member.value]);
  }
  return [
    describe('constructor', tree, construction, statics),
    ...methods.map(([name, code]) => describe(name, tree, [code], statics)),
  ];
}

function parse(source: string): AnyNode {
  const parseAs = (text: string): AnyNode =>
    parseExpressionAt(text, 0, {
      ecmaVersion: 'latest',
      allowImportExportEverywhere: true,
      allowSuperOutsideMethod: true,
      checkPrivateFields: false,
    });
  try {
    // A method is valid only inside an object.
    const [method] = (parseAs(`{${source}}`) as AnyNode & { type: 'ObjectExpression' }).properties;
    if (method?.type === 'Property') return method.value;
  } catch {}
  return parseAs(source);
}

function describe(name: string, tree: SyntaxTree, parts: AnyNode[], statics: ReadonlySet<string>): Routine {
  const routine: Routine = {
    name,
    hasParameters: parts.some((part) => 'params' in part && part.params.length > 0),
    usesPrivateMember: false,
    handovers: [],
    letsOut: false,
    uses: new Set(),
    assigns: new Set(),
    assignsAnyField: false,
  };
  const nodes = parts.flatMap((part) => tree.nodesIn(part));
  const isInstance = tree.findInstance(nodes, name === 'constructor' && tree.root.type !== 'ClassExpression');
  for (const node of nodes) {
    const parent = tree.parentOf(node);
    if (node.type === 'PropertyDefinition' && node.value) routine.assigns.add(nameOf(node.key, node.computed) ?? '');
    if (node.type === 'MemberExpression') {
      const member = nameOf(node.property, node.computed);
      if (node.property.type === 'PrivateIdentifier' && !statics.has(member!)) routine.usesPrivateMember = true;
      if (node.object.type !== 'Super' && !isInstance(node.object)) continue;
      // Nobody can say which method `this[name]()` runs.
      if (member === undefined) routine.letsOut ||= parent?.type === 'CallExpression' && parent.callee === node;
      else routine.uses.add(member);
      if (member && parent?.type === 'AssignmentExpression' && parent.left === node) routine.assigns.add(member);
    } else if (node.type === 'CallExpression' && node.arguments.some(isInstance)) {
      noteCall(routine, node, { tree, code: parts[0]!, isInstance });
    } else if (parent && parent.type !== 'CallExpression' && !KEEPS_THIS.test(parent.type) && isInstance(node)) {
      routine.letsOut = true;
    }
  }
  return routine;
}

/** The routine that a call is in. */
interface Surroundings {
  tree: SyntaxTree;
  code: AnyNode;
  isInstance: (node: AnyNode) => boolean;
}

function noteCall(routine: Routine, call: CallExpression, { tree, code, isInstance }: Surroundings): void {
  const { callee, arguments: args } = call;
  const method = callee.type === 'MemberExpression' ? nameOf(callee.property, callee.computed) : undefined;
  const receiver = callee.type === 'MemberExpression' ? pathOf(callee.object) : undefined;
  if (STATELESS.test(pathOf(callee))) {
    routine.assignsAnyField ||= method === 'assign';
    return;
  }
  const label = args[1]?.type === 'Literal' && typeof args[1].value === 'string' ? args[1].value : undefined;
  const outsiders = args.flatMap((arg) => (arg.type === 'Identifier' && tree.isOutsider(arg) ? [arg.name] : []));
  // A compiler's check that the constructor was called with `new` passes nothing but the class.
  const argumentCount = args.filter((arg) => !tree.namesRoot(arg)).length;
  routine.letsOut = true;
  if (ITERATIONS.includes(method!) && args[1]?.type === 'ThisExpression') return;
  const [isSubject, goesToCaller] = [isInstance(args[0]!), tree.isParameterOf(code, callee)];
  const use = tree.isFilled(call) ? 'filled' : 'used';
  const result = tree.isDropped(call) ? 'dropped' : use;
  routine.handovers.push({ method, receiver, argumentCount, outsiders, label, isSubject, goesToCaller, result });
}

function nameOf(key: AnyNode, isComputed: boolean): string | undefined {
  if (key.type === 'Literal') return String(key.value);
  if (key.type === 'PrivateIdentifier') return `#${key.name}`;
  return key.type === 'Identifier' && !isComputed ? key.name : undefined;
}

/** Such as `Money.amounts`. */
function pathOf(node: AnyNode): string {
  if (node.type === 'MemberExpression') return `${pathOf(node.object)}.${nameOf(node.property, node.computed)}`;
  return node.type === 'Identifier' ? node.name : node.type;
}
