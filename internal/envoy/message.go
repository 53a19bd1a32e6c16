package envoy

import (
	"encoding/base64"
	"math"
	"strconv"

	"github.com/open-policy-agent/opa/v1/ast"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/structpb"
)

// fieldsOf returns a message's set fields under their JSON names. It differs from protojson where policies
// rely on it: 64-bit integers and enums are numbers, and a timestamp is {seconds, nanos}.
func fieldsOf(message protoreflect.Message) ast.Object {
	object := ast.NewObject()
	message.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		object.Insert(key(field.JSONName()), fieldTerm(field, value))
		return true
	})
	return object
}

func key(name string) *ast.Term { return ast.InternedTerm(name) }

func fieldTerm(field protoreflect.FieldDescriptor, value protoreflect.Value) *ast.Term {
	switch {
	case field.IsMap():
		object := ast.NewObjectWithCapacity(value.Map().Len())
		value.Map().Range(func(name protoreflect.MapKey, element protoreflect.Value) bool {
			object.Insert(key(name.String()), elementTerm(field.MapValue(), element))
			return true
		})
		return ast.NewTerm(object)
	case field.IsList():
		terms := make([]*ast.Term, value.List().Len())
		for i := range terms {
			terms[i] = elementTerm(field, value.List().Get(i))
		}
		return ast.ArrayTerm(terms...)
	}
	return elementTerm(field, value)
}

func elementTerm(field protoreflect.FieldDescriptor, value protoreflect.Value) *ast.Term {
	switch field.Kind() {
	case protoreflect.StringKind:
		return ast.StringTerm(value.String())
	case protoreflect.MessageKind, protoreflect.GroupKind:
		if object, ok := value.Message().Interface().(*structpb.Struct); ok {
			return structTerm(object)
		}
		return ast.NewTerm(fieldsOf(value.Message()))
	case protoreflect.BytesKind:
		return ast.StringTerm(base64.StdEncoding.EncodeToString(value.Bytes()))
	case protoreflect.BoolKind:
		return ast.InternedTerm(value.Bool())
	case protoreflect.EnumKind:
		return ast.InternedTerm(int(value.Enum()))
	case protoreflect.FloatKind, protoreflect.DoubleKind:
		return floatTerm(value.Float())
	case protoreflect.Uint32Kind, protoreflect.Uint64Kind, protoreflect.Fixed32Kind, protoreflect.Fixed64Kind:
		return ast.UIntNumberTerm(value.Uint())
	default:
		return ast.NewTerm(ast.Number(strconv.FormatInt(value.Int(), 10)))
	}
}

func structTerm(object *structpb.Struct) *ast.Term {
	fields := ast.NewObjectWithCapacity(len(object.GetFields()))
	for name, value := range object.GetFields() {
		fields.Insert(key(name), valueTerm(value))
	}
	return ast.NewTerm(fields)
}

func valueTerm(value *structpb.Value) *ast.Term {
	switch kind := value.GetKind().(type) {
	case *structpb.Value_StringValue:
		return ast.StringTerm(kind.StringValue)
	case *structpb.Value_NumberValue:
		return floatTerm(kind.NumberValue)
	case *structpb.Value_BoolValue:
		return ast.InternedTerm(kind.BoolValue)
	case *structpb.Value_StructValue:
		return structTerm(kind.StructValue)
	case *structpb.Value_ListValue:
		terms := make([]*ast.Term, len(kind.ListValue.GetValues()))
		for i, element := range kind.ListValue.GetValues() {
			terms[i] = valueTerm(element)
		}
		return ast.ArrayTerm(terms...)
	}
	return ast.InternedNullTerm
}

// floatTerm writes no exponent, so that a numeric id in a JWT's claims stays an integer.
func floatTerm(number float64) *ast.Term {
	if math.IsNaN(number) || math.IsInf(number, 0) {
		return ast.InternedNullTerm
	}
	return ast.NewTerm(ast.Number(strconv.FormatFloat(number, 'f', -1, 64)))
}
