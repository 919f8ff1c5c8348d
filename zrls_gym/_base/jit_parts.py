"""Compiling a kernel as a part of its callers, which halves the first start.

Numba optimises a kernel, together with all that it calls, and turns it into machine code. It then
does so again for each layer above, though only the top layer's code ever runs. A part is merely
translated, and the kernel that Python calls links all its parts and optimises the whole once.
Numba's passes that no kernel needs are left out, and the types of its calls are remembered.

This leans on Numba's internals, so it is done only on the versions that the tests have run on.
On others the kernels are the same, and the first start is slower.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, registry
from numba.core.types import functions

_KNOWN_VERSIONS = ((0, 68),)
_SMALL = 20  # blocks; writing larger kernels out in their callers trebles the time to optimise
# These serve closures, `with` blocks, literals and array expressions, of which kernels have none.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "RewriteDynamicRaises"),
    *("MakeFunctionToJitFunction", "InlineInlinables", "DeadBranchPrune", "FindLiterallyCalls"),
    *("LiteralUnroll", "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites"),
    "NoPythonSupportedFeatureValidation",
}
_CALL_TYPES: dict[object, Any] = {}
_FUNCTION: Any = functions.BaseFunction
_resolve_call = _FUNCTION.get_call_type


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that notes the parts that it calls, and all that they call, without linking them."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.parts: dict[_PartLibrary, None] = {}

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _PartLibrary):
            self.parts |= {library: None, **library.parts}
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _WholeLibrary(_Library):
    """The code of a kernel that Python calls."""

    def finalize(self) -> None:
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        for part in self.parts:
            module.link_in(part._final_module, preserve=True)
        for function in module.functions:
            if not (function.is_declaration or function.name in own):
                function.linkage = llvm.Linkage.internal
                hot = b"alwaysinline" in b"".join(function.attributes)
                if not hot and sum(1 for _ in function.blocks) > _SMALL:
                    function.add_function_attribute("noinline")
        super().finalize()

    def _optimize_final_module(self) -> None:
        # The long loops are written in blocks already, and the others are too short to gain.
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _PartLibrary(_Library):
    """Code that can be linked into a caller, and never run by itself."""

    def _optimize_final_module(self) -> None:
        """The caller does this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        # Next, Numba would store the Python environment in machine code that does not exist.
        self._codegen = SimpleNamespace(set_env=lambda name, environment: None)
        return 0


class _PartCompiler(compiler.Compiler):  # type: ignore[misc]
    library: type[_Library] = _PartLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        kept = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.passes = kept
        pipeline.finalize()
        return [pipeline]


class _WholeCompiler(_PartCompiler):
    library = _WholeLibrary

    def compile_extra(self, function: Any) -> Any:
        # Numba works out the type of each `x + y` anew, several times. It holds a lock meanwhile.
        before, _FUNCTION.get_call_type = _FUNCTION.get_call_type, _call_type
        try:
            return super().compile_extra(function)
        finally:
            _FUNCTION.get_call_type = before


def _call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    key = function, context, tuple(arguments), tuple(dict(keywords).items())
    if key not in _CALL_TYPES:
        _CALL_TYPES[key] = _resolve_call(function, context, arguments, keywords)
    return _CALL_TYPES[key]


class _Part(registry.CPUDispatcher):  # type: ignore[misc]
    """Numba would compile it once more for each constant, such as 0, that it is called with."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)


class _Entry(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel that Python calls whole, and that other kernels see as its part."""

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


def as_part(compiled: Any, options: dict[str, Any]) -> None:
    """Have the kernels that call `compiled`, which was made with `options`, use it as a part."""
    if numba.version_info.short in _KNOWN_VERSIONS:
        jit = numba.njit(no_cpython_wrapper=True, pipeline_class=_PartCompiler, **options)
        compiled.part, compiled.__class__ = jit(compiled.py_func), _Entry
        compiled.part.__class__, compiled._compiler.pipeline_class = _Part, _WholeCompiler
