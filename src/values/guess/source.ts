// Parses the functions of a class, and says what each does with `this`. It draws no conclusions.
import { type AnyNode, type CallExpression, parseExpressionAt } from 'acorn';
import { constructorOf, membersOf, sourceOf } from '../reflection.js';
import { SyntaxTree } from './syntax-tree.js';

/** A call that gets the instance as an argument, such as `amounts.get(this)` or `keep(this, secret)`. */
export interface Handover {
  /** `amounts.get` in the first example, where `get` is the method and `amounts` its receiver. */
  callee: string;
  method: string | undefined;
  receiver: string | undefined;
  argumentCount: number;
  /** The arguments that are variables from outside the class. */
  outsiders: string[];
  /** Whether the instance is the first argument. */
  isSubject: boolean;
  /** False for `this.seen.set(this, 1)`, and for `save(repository) { repository.set(this, 1); }`. */
  isToOutsider: boolean;
  /** Whether nothing uses its result. */
  isDropped: boolean;
}

/** A method, a getter, a setter, or the constructor together with the initial values of the fields. */
export interface Routine {
  name: string;
  hasParameters: boolean;
  usesPrivateMember: boolean;
  handovers: Handover[];
  /** Whether any code but the class's own can get the instance from it. */
  letsOut: boolean;
  /** The names after `this.` and `super.`. */
  uses: Set<string>;
}

/**
 * These functions remember nothing about their arguments. Those that reflect-metadata adds to `Reflect` do, so they are
 * left out.
 */
const STATELESS = /^(?:Object|Reflect|JSON)\.(?!\w*[mM]etadata)\w+$/;
/** These methods take `this` only to bind their callback, whose source is read too. */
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
  };
  const nodes = parts.flatMap((part) => tree.nodesIn(part));
  const isInstance = tree.findInstance(nodes, name === 'constructor' && tree.root.type !== 'ClassExpression');
  for (const node of nodes) {
    const parent = tree.parentOf(node);
    if (node.type === 'MemberExpression') {
      const member = nameOf(node.property, node.computed);
      if (node.property.type === 'PrivateIdentifier' && !statics.has(member!)) routine.usesPrivateMember = true;
      if (node.object.type !== 'Super' && !isInstance(node.object)) continue;
      // Nobody can say which method `this[name]()` runs.
      if (member === undefined) routine.letsOut ||= parent?.type === 'CallExpression' && parent.callee === node;
      else routine.uses.add(member);
    } else if (node.type === 'CallExpression' && node.arguments.some(isInstance)) {
      noteCall(routine, node, tree, isInstance);
    } else if (parent && parent.type !== 'CallExpression' && !KEEPS_THIS.test(parent.type) && isInstance(node)) {
      routine.letsOut = true;
    }
  }
  return routine;
}

function noteCall(
  routine: Routine,
  call: CallExpression,
  tree: SyntaxTree,
  isInstance: (node: AnyNode) => boolean,
): void {
  const { callee, arguments: args } = call;
  const method = callee.type === 'MemberExpression' ? nameOf(callee.property, callee.computed) : undefined;
  if (STATELESS.test(pathOf(callee))) return;
  routine.letsOut = true;
  if (ITERATIONS.includes(method!) && args[1]?.type === 'ThisExpression') return;
  routine.handovers.push({
    callee: pathOf(callee),
    method,
    receiver: callee.type === 'MemberExpression' ? pathOf(callee.object) : undefined,
    // A compiler's check that the constructor was called with `new` passes nothing but the class.
    argumentCount: args.filter((arg) => !tree.namesRoot(arg)).length,
    outsiders: args.flatMap((arg) => (arg.type === 'Identifier' && tree.isOutsider(arg) ? [arg.name] : [])),
    isSubject: isInstance(args[0]!),
    isToOutsider: tree.startsOutside(callee),
    isDropped: tree.isDropped(call),
  });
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
