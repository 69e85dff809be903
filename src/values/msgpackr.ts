// msgpackr keeps its extensions in one table for the whole module, and its main entry loads a native addon. The build
// inlines its plain JavaScript here, so that an app's own use of msgpackr and ours cannot change each other.
export { addExtension, Packr, Unpackr } from 'msgpackr/pack';
